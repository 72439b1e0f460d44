// SPDX-License-Identifier: GPL-2.0
/*
 * insmod slab-bugs.ko bug=overflow|use-after-free|double-free [kmalloc=1]
 *
 * Commits one heap bug: in a debug cache of its own, or in kmalloc's, which needs slab_debug.
 */

#include <linux/module.h>
#include <linux/slab.h>

#define SIZE 100

static char *bug = "";
module_param(bug, charp, 0);
static bool use_kmalloc;
module_param_named(kmalloc, use_kmalloc, bool, 0);

static struct kmem_cache *victims;

static noinline char *victim_alloc(void)
{
	char *victim = use_kmalloc ? kmalloc(SIZE, GFP_KERNEL) : kmem_cache_alloc(victims, GFP_KERNEL);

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
	} else {
		victim_free(victim);
		victim_free(neighbour);
		kmem_cache_destroy(victims);
		pr_err("slab-bugs: bug= must be overflow, use-after-free or double-free\n");
		return -EINVAL;
	}
	return 0;
}
module_init(slab_bugs_init);

MODULE_DESCRIPTION("Commits a heap bug");
MODULE_LICENSE("GPL");
