/* SPDX-License-Identifier: GPL-2.0 */
/* What the benchmark's harness and its workloads share. lab/src/bench is the same in Rust. */
#ifndef BENCH_H
#define BENCH_H

#include <linux/slab.h>
#include <linux/types.h>

/* The plan is 32-bit words, as xtask/src/bench/module_plan.rs writes them. */
enum kind {
	PAIR, KMALLOC_PAIR, BULK, FILL_DRAIN, PRODUCER_CONSUMER, LARSON, REPLAY, COMPLETION,
	RCU_CHURN, KINDS
};

struct fixture {
	unsigned int cpus;
	struct kmem_cache **caches;
	/* The workload's own words of the plan. */
	const u32 *words;
	/* Set by prepare(): the operations of a round over all CPUs, and zeroed working memory. */
	u64 operations;
	void *scratch;
	/* Ticks in which every CPU only waited for a grace period. The clock leaves them out. */
	u64 idle_ticks;
};

/* enter() and leave() may be NULL. The others fail with -ENOMEM. */
struct workload {
	int (*prepare)(struct fixture *fixture);
	int (*enter)(struct fixture *fixture, unsigned int cpu);
	int (*round)(struct fixture *fixture, unsigned int cpu, unsigned long number);
	void (*leave)(struct fixture *fixture, unsigned int cpu);
};

extern const struct workload workloads[KINDS];

/* Waits for every CPU, and returns the time at which the last arrived. */
u64 barrier_wait(void);

#define SPINS 1000

/* Polls without pausing, as the Rust does. A failure ends the machine, so none is watched for. */
#define spin_until(condition)						\
	do {								\
		for (int spins = 1; unlikely(!(condition)); spins++)	\
			if (spins % SPINS == 0)				\
				cond_resched();				\
	} while (0)

#endif
