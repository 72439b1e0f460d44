// SPDX-License-Identifier: GPL-2.0
/* lab/src/bench/workloads, step for step: change both. The comments there say what and why. */
#include <linux/rcupdate.h>
#include <linux/sched.h>
#include <linux/topology.h>
#include <linux/version.h>
#include <linux/vmalloc.h>
#include <linux/workqueue.h>
#include <asm/msr.h>
#include <asm/tsc.h>

#include "bench.h"

#define ROUND 10000
#define KMALLOC_SIZE 64
#define BULK_SIZE 16

static __always_inline void *touch(void *object)
{
	WRITE_ONCE(*(u8 *)object, 1);
	asm volatile("" : "+r"(object) : : "memory");
	return object;
}

static int plan_for(struct fixture *fixture, u64 operations, size_t scratch)
{
	fixture->operations = operations;
	fixture->scratch = vzalloc(scratch ?: 1);
	return fixture->scratch ? 0 : -ENOMEM;
}

/* Tables of different CPUs share no cache line. */
static size_t table_bytes(size_t entries, size_t entry)
{
	return ALIGN(entries * entry, 128);
}

static int prepare_pairs(struct fixture *fixture)
{
	return plan_for(fixture, ROUND * fixture->cpus, 0);
}

static int pair(struct fixture *fixture, unsigned int cpu, unsigned long number)
{
	struct kmem_cache *cache = fixture->caches[0];

	for (int i = 0; i < ROUND; i++) {
		void *object = kmem_cache_alloc(cache, GFP_KERNEL);

		if (unlikely(!object))
			return -ENOMEM;
		kmem_cache_free(cache, touch(object));
	}
	return 0;
}

static int kmalloc_pair(struct fixture *fixture, unsigned int cpu, unsigned long number)
{
	size_t size = KMALLOC_SIZE;

	for (int i = 0; i < ROUND; i++) {
		void *object;

		asm volatile("" : "+r"(size));
		object = kmalloc(size, GFP_KERNEL);
		if (unlikely(!object))
			return -ENOMEM;
		kfree(touch(object));
	}
	return 0;
}

static int bulk(struct fixture *fixture, unsigned int cpu, unsigned long number)
{
	struct kmem_cache *cache = fixture->caches[0];
	void *objects[BULK_SIZE];

	for (int i = 0; i < ROUND / BULK_SIZE; i++) {
		if (unlikely(!kmem_cache_alloc_bulk(cache, GFP_KERNEL, BULK_SIZE, objects)))
			return -ENOMEM;
		/* rustc unrolls this loop. */
#pragma GCC unroll 16
		for (int j = 0; j < BULK_SIZE; j++)
			touch(objects[j]);
		kmem_cache_free_bulk(cache, BULK_SIZE, objects);
	}
	return 0;
}

/* fill-drain's words: size, live objects. */

static int prepare_fill_drain(struct fixture *fixture)
{
	size_t live = fixture->words[1];

	return plan_for(fixture, live * fixture->cpus, fixture->cpus * table_bytes(live, sizeof(void *)));
}

static int fill_drain(struct fixture *fixture, unsigned int cpu, unsigned long number)
{
	size_t size = fixture->words[0], live = fixture->words[1];
	void **table = fixture->scratch + cpu * table_bytes(live, sizeof(void *));

	for (void **slot = table; slot < table + live; slot++) {
		void *object = kmalloc(size, GFP_KERNEL);

		if (unlikely(!object))
			return -ENOMEM;
		WRITE_ONCE(*slot, touch(object));
	}
	for (void **slot = table; slot < table + live; slot++)
		kfree(READ_ONCE(*slot));
	return 0;
}

#define BATCH 250
#define DEPTH 4
#define BATCHES (ROUND / BATCH)

struct ring {
	unsigned long produced __aligned(128);
	unsigned long consumed __aligned(128);
	void *slots[DEPTH][BATCH] __aligned(128);
};

struct role {
	unsigned int ring;
	bool produces, consumes;
};

struct couples {
	struct role roles[NR_CPUS];
	struct ring rings[];
};

static int prepare_couples(struct fixture *fixture,
			   struct role (*role)(unsigned int cpu, unsigned int cpus))
{
	size_t rings = DIV_ROUND_UP(fixture->cpus, 2);
	struct couples *couples;

	if (plan_for(fixture, ROUND * rings, struct_size(couples, rings, rings)))
		return -ENOMEM;
	couples = fixture->scratch;
	for (unsigned int cpu = 0; cpu < fixture->cpus; cpu++)
		couples->roles[cpu] = role(cpu, fixture->cpus);
	return 0;
}

static struct role between_neighbours(unsigned int cpu, unsigned int cpus)
{
	return (struct role){ cpu / 2, cpu % 2 == 0, cpu % 2 == 1 || cpu + 1 == cpus };
}

static struct role across_nodes(unsigned int cpu, unsigned int cpus)
{
	unsigned int rings = DIV_ROUND_UP(cpus, 2), rank = 0;

	for (unsigned int other = 0; other < cpus; other++)
		if (cpu_to_node(other) == cpu_to_node(cpu))
			rank += other < cpu;
		else
			rank += cpu_to_node(other) < cpu_to_node(cpu);
	return (struct role){ rank % rings, rank < rings, rank >= cpus / 2 };
}

static int prepare_producer_consumer(struct fixture *fixture)
{
	return prepare_couples(fixture, between_neighbours);
}

static int prepare_completion(struct fixture *fixture)
{
	return prepare_couples(fixture, across_nodes);
}

static int produce(struct kmem_cache *cache, struct ring *ring, unsigned long batch)
{
	void **slots = ring->slots[batch % DEPTH];

	spin_until(batch < smp_load_acquire(&ring->consumed) + DEPTH);
	for (void **slot = slots; slot < slots + BATCH; slot++) {
		void *object = kmem_cache_alloc(cache, GFP_KERNEL);

		if (unlikely(!object))
			return -ENOMEM;
		WRITE_ONCE(*slot, touch(object));
	}
	smp_store_release(&ring->produced, batch + 1);
	return 0;
}

static void consume(struct kmem_cache *cache, struct ring *ring, unsigned long batch)
{
	void **slots = ring->slots[batch % DEPTH];

	spin_until(batch < smp_load_acquire(&ring->produced));
	for (void **slot = slots; slot < slots + BATCH; slot++)
		kmem_cache_free(cache, READ_ONCE(*slot));
	smp_store_release(&ring->consumed, batch + 1);
}

static int producer_consumer(struct fixture *fixture, unsigned int cpu, unsigned long number)
{
	struct couples *couples = fixture->scratch;
	struct role role = couples->roles[cpu];
	struct ring *ring = couples->rings + role.ring;
	unsigned long first = number * BATCHES;

	for (int turn = 0; turn < BATCHES + DEPTH - 1; turn++) {
		if (role.produces && turn < BATCHES && produce(fixture->caches[0], ring, first + turn))
			return -ENOMEM;
		if (role.consumes && turn >= DEPTH - 1)
			consume(fixture->caches[0], ring, first + turn - (DEPTH - 1));
	}
	return 0;
}

/*
 * rcu-churn. A grace period of Linux's lasts several timer ticks however little there is to do,
 * and ours ends at once. So the wait is left off the clock, and what runs during it is not: each
 * CPU spins on the clock, and takes any long step for the work of an interrupt or another task.
 */

/* More than a turn of the spin takes, and less than any interrupt, in instructions or in cycles. */
#define LONGEST_IDLE_STEP 500

struct retired {
	unsigned long payload;
	struct rcu_head head;
};

struct grace {
	struct work_struct work;
	unsigned long rounds_freed __aligned(128);
	struct {
		u64 ticks __aligned(128);
	} idle[];
};

static void wait_for_frees(struct work_struct *work)
{
	struct grace *grace = container_of(work, struct grace, work);

#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 0, 0)
	kvfree_rcu_barrier();
#else
	/* The other is not exported. This leaves each CPU's unfilled sheaf to the next round. */
	rcu_barrier();
#endif
	smp_store_release(&grace->rounds_freed, grace->rounds_freed + 1);
}

static int prepare_rcu_churn(struct fixture *fixture)
{
	struct grace *grace;

	if (plan_for(fixture, ROUND * fixture->cpus, struct_size(grace, idle, fixture->cpus)))
		return -ENOMEM;
	grace = fixture->scratch;
	INIT_WORK(&grace->work, wait_for_frees);
	return 0;
}

/* Moves @last to now, and returns the ticks between if nothing else ran in them. */
static __always_inline u64 idle_step(u64 *last)
{
	u64 step = rdtsc() - *last;

	*last += step;
	return step <= LONGEST_IDLE_STEP ? step : 0;
}

static int rcu_churn(struct fixture *fixture, unsigned int cpu, unsigned long number)
{
	struct kmem_cache *cache = fixture->caches[0];
	struct grace *grace = fixture->scratch;
	u64 idle = 0, last;

	for (int i = 0; i < ROUND; i++) {
		struct retired *object = kmem_cache_alloc(cache, GFP_KERNEL);

		if (unlikely(!object))
			return -ENOMEM;
		object = touch(object);
		kfree_rcu(object, head);
	}
	barrier_wait();
	if (cpu == 0)
		schedule_work(&grace->work);
	last = rdtsc();
	spin_until((idle += idle_step(&last), smp_load_acquire(&grace->rounds_freed) > number));
	grace->idle[cpu].ticks = idle;
	barrier_wait();
	if (cpu == 0) {
		/* A round lasts as long as its busiest CPU works. */
		for (unsigned int other = 1; other < fixture->cpus; other++)
			idle = min(idle, grace->idle[other].ticks);
		fixture->idle_ticks += idle;
	}
	return 0;
}

static void leave_rcu_churn(struct fixture *fixture, unsigned int cpu)
{
	struct grace *grace = fixture->scratch;

	flush_work(&grace->work);
}

/* larson's word: the objects in a table. */

#define SMALLEST 8
#define SIZES 993

struct entry {
	void *object;
	u32 size;
};

/* SplitMix64, as lab/src/rng.rs. */
static __always_inline u64 random_bits(u64 *state)
{
	u64 x = *state += 0x9e3779b97f4a7c15;

	x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
	x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
	return x ^ (x >> 31);
}

static __always_inline int fill(struct entry *entry, u64 bits)
{
	u32 size = SMALLEST + (((u16)bits * SIZES) >> 16);
	void *object = kmalloc(size, GFP_KERNEL);

	if (unlikely(!object))
		return -ENOMEM;
	WRITE_ONCE(entry->object, touch(object));
	WRITE_ONCE(entry->size, size);
	return 0;
}

static struct entry *larson_table(struct fixture *fixture, unsigned long index)
{
	return fixture->scratch + index * table_bytes(fixture->words[0], sizeof(struct entry));
}

static int prepare_larson(struct fixture *fixture)
{
	return plan_for(fixture, ROUND * fixture->cpus,
			fixture->cpus * table_bytes(fixture->words[0], sizeof(struct entry)));
}

static int enter_larson(struct fixture *fixture, unsigned int cpu)
{
	u64 state = cpu;

	for (u32 i = 0; i < fixture->words[0]; i++)
		if (fill(larson_table(fixture, cpu) + i, random_bits(&state)))
			return -ENOMEM;
	return 0;
}

static int larson(struct fixture *fixture, unsigned int cpu, unsigned long number)
{
	struct entry *table = larson_table(fixture, (cpu + number + 1) % fixture->cpus);
	u64 state = (number + 1) * fixture->cpus + cpu, live = fixture->words[0];

	barrier_wait();
	for (int i = 0; i < ROUND; i++) {
		u64 bits = random_bits(&state);
		struct entry *entry = table + (((bits >> 32) * live) >> 32);

		kfree(READ_ONCE(entry->object));
		if (fill(entry, bits))
			return -ENOMEM;
	}
	return 0;
}

static void leave_larson(struct fixture *fixture, unsigned int cpu)
{
	for (u32 i = 0; i < fixture->words[0]; i++)
		kfree(larson_table(fixture, cpu)[i].object);
}

/* replay's words: objects, where each CPU's steps start and where the last one's end, the steps. */

enum action { KMALLOC, KFREE, ALLOC, FREE };

struct step {
	u32 action, argument, object;
};

static int prepare_replay(struct fixture *fixture)
{
	return plan_for(fixture, fixture->words[0], fixture->words[0] * sizeof(void *));
}

static __always_inline void *take(void **slot)
{
	void *object;

	spin_until((object = smp_load_acquire(slot)));
	WRITE_ONCE(*slot, NULL);
	return object;
}

static int replay(struct fixture *fixture, unsigned int cpu, unsigned long number)
{
	const u32 *starts = fixture->words + 1;
	const struct step *steps = (const void *)(starts + fixture->cpus + 1);
	const struct step *end = steps + starts[cpu + 1];
	struct kmem_cache **caches = fixture->caches;
	void **slots = fixture->scratch;

	barrier_wait();
	for (const struct step *step = steps + starts[cpu]; step < end; step++) {
		void **slot = slots + step->object;
		void *object;

		switch (step->action) {
		case KMALLOC:
			object = kmalloc(step->argument, GFP_KERNEL);
			break;
		case ALLOC:
			object = kmem_cache_alloc(caches[step->argument], GFP_KERNEL);
			break;
		case KFREE:
			kfree(take(slot));
			continue;
		case FREE:
			kmem_cache_free(caches[step->argument], take(slot));
			continue;
		default:
			__builtin_unreachable();
		}
		if (unlikely(!object))
			return -ENOMEM;
		smp_store_release(slot, touch(object));
	}
	return 0;
}

const struct workload workloads[KINDS] = {
	[PAIR] = { .prepare = prepare_pairs, .round = pair },
	[KMALLOC_PAIR] = { .prepare = prepare_pairs, .round = kmalloc_pair },
	[BULK] = { .prepare = prepare_pairs, .round = bulk },
	[FILL_DRAIN] = { .prepare = prepare_fill_drain, .round = fill_drain },
	[PRODUCER_CONSUMER] = { .prepare = prepare_producer_consumer, .round = producer_consumer },
	[LARSON] = { prepare_larson, enter_larson, larson, leave_larson },
	[REPLAY] = { .prepare = prepare_replay, .round = replay },
	[COMPLETION] = { .prepare = prepare_completion, .round = producer_consumer },
	[RCU_CHURN] = { .prepare = prepare_rcu_churn, .round = rcu_churn, .leave = leave_rcu_churn },
};
