// SPDX-License-Identifier: GPL-2.0
/*
 * insmod slab-bugs.ko bug=overflow|use-after-free|double-free|leak|kfree-static|free-static [kmalloc=1|kstrdup=1]
 *
 * Commits one heap bug: in a debug cache of its own, or in kmalloc's, which needs slab_debug.
 */

#include <linux/module.h>
#include <linux/sched/task.h>
#include <linux/slab.h>

#define SIZE 100

static char *bug = "";
module_param(bug, charp, 0);
static bool use_kmalloc;
module_param_named(kmalloc, use_kmalloc, bool, 0);
static bool use_kstrdup;
module_param_named(kstrdup, use_kstrdup, bool, 0);

static struct kmem_cache *victims;

static noinline char *victim_alloc(void)
{
	static const char text[SIZE] = { [0 ... SIZE - 2] = 'x' };
	char *victim;

	if (use_kstrdup)
		victim = kstrdup(text, GFP_KERNEL);
	else if (use_kmalloc)
		victim = kmalloc(SIZE, GFP_KERNEL);
	else
		victim = kmem_cache_alloc(victims, GFP_KERNEL);
	/* This also keeps the function on the stack, where a tail call would not. */
	OPTIMIZER_HIDE_VAR(victim);
	return victim;
}

static noinline void victim_free(char *victim)
{
	kfree(victim);
	barrier();
}

static int __init slab_bugs_init(void)
{
	const slab_flags_t checks =
		SLAB_CONSISTENCY_CHECKS | SLAB_RED_ZONE | SLAB_POISON | SLAB_STORE_USER;
	char *neighbour, *victim;

	victims = kmem_cache_create("victims", SIZE, 0, checks | SLAB_PANIC, NULL);
	neighbour = victim_alloc();
	victim = victim_alloc();
	if (!neighbour || !victim)
		return -ENOMEM;

	if (!strcmp(bug, "overflow")) {
		victim[SIZE] = 0;
		victim_free(victim);
	} else if (!strcmp(bug, "use-after-free")) {
		victim_free(victim);
		victim[10] = 0;
		victim_alloc();
	} else if (!strcmp(bug, "double-free")) {
		victim_free(victim);
		victim_free(victim);
	} else if (!strcmp(bug, "leak")) {
		kmem_cache_destroy(victims);
	} else if (!strcmp(bug, "kfree-static")) {
		victim_free((char *)&init_task);
	} else if (!strcmp(bug, "free-static")) {
		kmem_cache_free(victims, &init_task);
	} else {
		victim_free(victim);
		victim_free(neighbour);
		kmem_cache_destroy(victims);
		pr_err("slab-bugs: bug= must be overflow, use-after-free, double-free, leak, kfree-static or free-static\n");
		return -EINVAL;
	}
	return 0;
}
module_init(slab_bugs_init);

/* The damaged cache stays, so that the module can be loaded again for another bug. */
static void __exit slab_bugs_exit(void)
{
}
module_exit(slab_bugs_exit);

MODULE_DESCRIPTION("Commits a heap bug");
MODULE_LICENSE("GPL");
