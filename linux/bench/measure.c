// SPDX-License-Identifier: GPL-2.0
/*
 * Runs the plan in /plan on every CPU, and prints its samples to QEMU's debug console.
 *
 * plan:     samples, ticks per sample, and a workload unless init.c runs the load
 * workload: kind, number of caches, their sizes, number of words, the words
 */
#include <linux/completion.h>
#include <linux/delay.h>
#include <linux/io.h>
#include <linux/kernel_read_file.h>
#include <linux/kthread.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/vmalloc.h>
#include <asm/msr.h>

#include "bench.h"

#define DEBUG_CONSOLE 0xe9
#define GATE_DATA 0x2f8
#define GATE_STATUS 0x2fd
#define HAS_INPUT 1
#define ALIGNMENT 8
#define WARM_ROUNDS 2
#define SETTLING_SECONDS 2

/* What the plugin of --mode sharing is told, as in lab/src/bench/mark.rs. */
enum mark { PREPARING, PREPARED, BEGIN, END };
#define mark(number) asm volatile("nopl %c0(%%rax,%%rax)" : : "i"(0x534c4200 + (number)) : "memory")

static struct {
	u32 samples, ticks;
	const struct workload *workload;
	struct fixture fixture;
	u64 *times;
	unsigned long rounds;
} job;

static struct {
	atomic_t arrived;
	unsigned long generation;
	u64 released_at;
} sync_point __aligned(128);

static DECLARE_COMPLETION(finished);

static __printf(1, 2) void say(const char *format, ...)
{
	char line[80];
	va_list args;

	va_start(args, format);
	outsb(DEBUG_CONSOLE, line, vscnprintf(line, sizeof(line), format, args));
	va_end(args);
}

/* init.c prints its samples through this parameter. */
static int say_for_init(const char *line, const struct kernel_param *parameter)
{
	say("%s", line);
	return 0;
}
module_param_call(say, say_for_init, NULL, NULL, 0200);

/* Waits for this guest's turn, as kernel/src/jobs/gate.rs does. */
static void wait_at_gate(void)
{
	outb(0, GATE_DATA);
	while (!(inb(GATE_STATUS) & HAS_INPUT))
		schedule_timeout_uninterruptible(1);
	inb(GATE_DATA);
}

static void must(bool succeeded)
{
	if (!succeeded)
		panic("the benchmark ran out of memory");
}

u64 barrier_wait(void)
{
	unsigned long generation = smp_load_acquire(&sync_point.generation);

	if (atomic_inc_return(&sync_point.arrived) == job.fixture.cpus) {
		atomic_set(&sync_point.arrived, 0);
		WRITE_ONCE(sync_point.released_at, rdtsc() - job.fixture.idle_ticks);
		smp_store_release(&sync_point.generation, generation + 1);
	}
	spin_until(smp_load_acquire(&sync_point.generation) != generation);
	return READ_ONCE(sync_point.released_at);
}

static u64 time_rounds(unsigned int cpu, unsigned long *done, unsigned long count)
{
	u64 start = barrier_wait();
	bool is_sample = *done >= WARM_ROUNDS;

	if (is_sample)
		mark(BEGIN);
	while (count--)
		must(!job.workload->round(&job.fixture, cpu, (*done)++));
	if (is_sample)
		mark(END);
	return barrier_wait() - start;
}

static int take_samples(void *argument)
{
	unsigned int cpu = (unsigned long)argument;
	unsigned long done = 0, rounds;
	u64 ticks;

	must(!job.workload->enter || !job.workload->enter(&job.fixture, cpu));
	time_rounds(cpu, &done, WARM_ROUNDS - 1);
	ticks = time_rounds(cpu, &done, 1) ?: 1;
	rounds = job.ticks / ticks ?: 1;
	for (u32 sample = 0; sample < job.samples; sample++) {
		ticks = time_rounds(cpu, &done, rounds);
		if (cpu == 0) {
			job.times[sample] = ticks;
			job.rounds = rounds;
		}
	}
	if (job.workload->leave)
		job.workload->leave(&job.fixture, cpu);
	kthread_complete_and_exit(&finished, 0);
}

static void run_on_all_cpus(void)
{
	for (unsigned long cpu = 0; cpu < job.fixture.cpus; cpu++)
		must(!IS_ERR(kthread_run_on_cpu(take_samples, (void *)cpu, cpu, "bench/%u")));
	for (unsigned int cpu = 0; cpu < job.fixture.cpus; cpu++)
		wait_for_completion(&finished);
}

static void rewrite(void *memory, size_t bytes)
{
	for (u64 *word = memory; word < (u64 *)(memory + bytes); word++)
		WRITE_ONCE(*word, READ_ONCE(*word));
}

/* Shows the plugin which memory is the harness's own: the barrier, and the workload's tables. */
static void mark_own_memory(void)
{
	local_irq_disable();
	mark(PREPARING);
	rewrite(&sync_point, sizeof(sync_point));
	/* The tables end at vmalloc's guard page. */
	for (void *page = job.fixture.scratch; page && vmalloc_to_page(page); page += PAGE_SIZE)
		rewrite(page, PAGE_SIZE);
	mark(PREPARED);
	local_irq_enable();
}

/* Measures the workload at @plan. The machine ends after it, so nothing is given back. */
static void measure(const u32 *plan)
{
	struct fixture *fixture = &job.fixture;
	u32 caches = plan[1];
	const u32 *sizes = plan + 2;

	job.workload = &workloads[plan[0]];
	*fixture = (struct fixture){ .cpus = num_online_cpus(), .words = sizes + caches + 1 };
	fixture->caches = kcalloc(caches, sizeof(*fixture->caches), GFP_KERNEL);
	must(fixture->caches);
	for (u32 i = 0; i < caches; i++) {
		char name[32];

		snprintf(name, sizeof(name), "bench-%u", i);
		/* A cache merged with one of Linux's own would start with its half-full slabs. */
		fixture->caches[i] = kmem_cache_create(name, sizes[i], ALIGNMENT, SLAB_NO_MERGE, NULL);
		must(fixture->caches[i]);
	}
	must(!job.workload->prepare(fixture));
	mark_own_memory();

	run_on_all_cpus();
	for (u32 sample = 0; sample < job.samples; sample++)
		say("%llu %llu\n", job.rounds * fixture->operations, job.times[sample]);
}

static int __init bench_init(void)
{
	void *file = NULL;
	ssize_t read = kernel_read_file_from_path("/plan", 0, &file, INT_MAX, NULL, READING_UNKNOWN);
	const u32 *plan = file;

	if (read < 0)
		return read;
	if (read == 2 * sizeof(*plan))
		return 0;
	/* From this, the host can name the function at any address in the module. */
	say("barrier_wait %px\n", barrier_wait);
	job.samples = plan[0];
	job.ticks = plan[1];
	job.times = kcalloc(job.samples, sizeof(*job.times), GFP_KERNEL);
	must(job.times);
	/* For a while after boot, Linux is still starting workers. Their writes would count as shared. */
	if (!job.ticks && num_online_cpus() > 1)
		ssleep(SETTLING_SECONDS);
	wait_at_gate();
	measure(plan + 2);
	return 0;
}
module_init(bench_init);

MODULE_DESCRIPTION("The workloads of slub's benchmark");
MODULE_LICENSE("GPL");
