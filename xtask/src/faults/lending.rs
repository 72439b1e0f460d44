//! Faults in `Hosted`'s lending of CPUs.

use super::catalog::{Edit, Fault};

const POOL: &str = "platform/hosted/pool.rs";
const TASK: &str = "platform/hosted/task.rs";

const TWO_THREADS: &str = "lending::two_threads_take_one_cpu_from_each_other";

pub const FAULTS: &[Fault] = &[
    Fault {
        name: "no-membarrier",
        what: "a CPU is taken with no barrier on its owner",
        test: TWO_THREADS,
        edits: &[Edit(POOL, "!primitives::barrier_on_every_thread()", "false")],
    },
    Fault {
        name: "unawaited-stores",
        what: "a CPU is taken at once when membarrier is refused",
        test: TWO_THREADS,
        edits: &[Edit(POOL, "primitives::outwait_stores();", "")],
    },
    Fault {
        name: "gates-left-open",
        what: "other owners still rely on a membarrier that has been refused",
        test: "lending::an_owner_visits_another_and_is_visited",
        edits: &[Edit(POOL, ".for_each(|cpu| _ = cpu.close_gate());", ".for_each(|_| ());")],
    },
    Fault {
        name: "unfenced-owner",
        what: "without membarrier, an owner does not fence after it masks",
        test: TWO_THREADS,
        edits: &[Edit(TASK, "        fence(SeqCst);", "")],
    },
    Fault {
        name: "unfenced-taker",
        what: "without membarrier, a taker does not fence after it closes the gate",
        test: TWO_THREADS,
        edits: &[Edit(POOL, "fence(SeqCst);\n        if", "if")],
    },
    Fault {
        name: "relaxed-unmask",
        what: "unmasking does not release",
        test: TWO_THREADS,
        edits: &[Edit(
            TASK,
            "store(UNMASKED, Release);\n        } else",
            "store(UNMASKED, Relaxed);\n        } else",
        )],
    },
    Fault {
        name: "masked-waiter",
        what: "a thread whose gate is closed stays masked while it waits for a CPU",
        test: "lending::a_thread_forks_while_another_masks",
        edits: &[
            Edit(
                TASK,
                "record.state.store(UNMASKED, Release);\n                return None",
                "return Some(self.borrow_cpu())",
            ),
            Edit(TASK, "Some(record) => pool.release(self.cpu(), record),", "Some(_) => {}"),
        ],
    },
    Fault {
        name: "evicted-guest",
        what: "a CPU is taken from a thread that is visiting it",
        test: "lending::threads_with_no_record_share_a_cpu_as_guests",
        edits: &[Edit(POOL, "Holder::Guest => true,", "Holder::Guest => false,")],
    },
    Fault {
        name: "stale-owner",
        what: "a thread that ends frees a CPU that another has taken from it",
        test: "lending::a_thread_ends_and_calls_again_while_another_takes_its_cpu",
        edits: &[Edit(
            TASK,
            "pool.release(self.cpu(), record);\n",
            "pool.release_guest(self.cpu());\n",
        )],
    },
    Fault {
        name: "unawaited-mask",
        what: "a fork does not wait for a thread that is masked",
        test: "lending::a_thread_forks_while_another_masks",
        edits: &[Edit(POOL, "Some(cpu) == mine || self.evict(cpu)", "true")],
    },
    Fault {
        name: "inherited-claims",
        what: "the child of a fork keeps a CPU for a thread that is gone",
        test: "lending::a_thread_forks_while_another_queues_for_a_cpu",
        edits: &[Edit(POOL, "Cpu { holder, claims: 0 }", "Cpu { holder, claims: cpu.claims }")],
    },
    Fault {
        name: "inherited-fork",
        what: "the child of a fork waits for another thread's fork",
        test: "lending::two_threads_fork_at_once",
        edits: &[Edit(POOL, "= (None, 0);", "= (None, self.forks_waiting);")],
    },
];
