// SPDX-License-Identifier: GPL-2.0
/*
 * Runs the plan in /plan on every CPU, and prints its samples to QEMU's debug console.
 *
 * plan:     samples, ticks per sample, number of workloads, the workloads
 * workload: kind, number of caches, their sizes, number of words, the words
 */
#include <linux/completion.h>
#include <linux/io.h>
#include <linux/kernel_read_file.h>
#include <linux/kthread.h>
#include <linux/module.h>
#include <linux/vmalloc.h>
#include <asm/msr.h>

#include "bench.h"

#define DEBUG_CONSOLE 0xe9
#define ALIGNMENT 8

static struct {
	u32 samples, ticks, index;
	const struct workload *workload;
	struct rig rig;
	u64 *times;
	unsigned long rounds;
} job;

static struct {
	atomic_t arrived;
	unsigned long meetings;
	u64 met_at;
} team __aligned(128);

static DECLARE_COMPLETION(finished);

static __printf(1, 2) void say(const char *format, ...)
{
	char line[80];
	va_list args;

	va_start(args, format);
	outsb(DEBUG_CONSOLE, line, vscnprintf(line, sizeof(line), format, args));
	va_end(args);
}

static void must(bool succeeded)
{
	if (!succeeded)
		panic("the benchmark ran out of memory");
}

u64 meet(void)
{
	unsigned long meeting = smp_load_acquire(&team.meetings);

	if (atomic_inc_return(&team.arrived) == job.rig.cpus) {
		atomic_set(&team.arrived, 0);
		WRITE_ONCE(team.met_at, rdtsc());
		smp_store_release(&team.meetings, meeting + 1);
	}
	wait_for(smp_load_acquire(&team.meetings) != meeting);
	return READ_ONCE(team.met_at);
}

static u64 time_rounds(unsigned int cpu, unsigned long *done, unsigned long count)
{
	u64 start = meet();

	while (count--)
		must(!job.workload->round(&job.rig, cpu, (*done)++));
	return meet() - start;
}

static int take_samples(void *argument)
{
	unsigned int cpu = (unsigned long)argument;
	unsigned long done = 0, rounds;
	u64 ticks;

	must(!job.workload->enter || !job.workload->enter(&job.rig, cpu));
	time_rounds(cpu, &done, 1);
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
		job.workload->leave(&job.rig, cpu);
	kthread_complete_and_exit(&finished, 0);
}

static void run_on_all_cpus(void)
{
	for (unsigned long cpu = 0; cpu < job.rig.cpus; cpu++)
		must(!IS_ERR(kthread_run_on_cpu(take_samples, (void *)cpu, cpu, "bench/%u")));
	for (unsigned int cpu = 0; cpu < job.rig.cpus; cpu++)
		wait_for_completion(&finished);
}

/* Measures the workload at @plan, and returns the next. */
static const u32 *measure(const u32 *plan)
{
	struct rig *rig = &job.rig;
	u32 caches = plan[1];
	const u32 *sizes = plan + 2;

	job.workload = &workloads[plan[0]];
	*rig = (struct rig){ .cpus = num_online_cpus(), .words = sizes + caches + 1 };
	rig->caches = kcalloc(caches, sizeof(*rig->caches), GFP_KERNEL);
	must(rig->caches);
	for (u32 i = 0; i < caches; i++) {
		char name[32];

		snprintf(name, sizeof(name), "bench-%u-%u", job.index, i);
		/* A cache merged with one of Linux's own would start with its half-full slabs. */
		rig->caches[i] = kmem_cache_create(name, sizes[i], ALIGNMENT, SLAB_NO_MERGE, NULL);
		must(rig->caches[i]);
	}
	must(!job.workload->prepare(rig));

	run_on_all_cpus();
	for (u32 sample = 0; sample < job.samples; sample++)
		say("%u %llu %llu\n", job.index, job.rounds * rig->operations, job.times[sample]);

	vfree(rig->scratch);
	for (u32 i = 0; i < caches; i++)
		kmem_cache_destroy(rig->caches[i]);
	kfree(rig->caches);
	return rig->words + sizes[caches];
}

static int __init bench_init(void)
{
	void *file = NULL;
	ssize_t read = kernel_read_file_from_path("/plan", 0, &file, INT_MAX, NULL, READING_UNKNOWN);
	const u32 *plan = file, *next = plan + 3;

	if (read < 0)
		return read;
	job.samples = plan[0];
	job.ticks = plan[1];
	job.times = kcalloc(job.samples, sizeof(*job.times), GFP_KERNEL);
	must(job.times);
	for (job.index = 0; job.index < plan[2]; job.index++)
		next = measure(next);
	kfree(job.times);
	vfree(file);
	return 0;
}
module_init(bench_init);

MODULE_DESCRIPTION("The workloads of slub's benchmark, on Linux's own allocator");
MODULE_LICENSE("GPL");
