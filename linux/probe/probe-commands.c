// SPDX-License-Identifier: GPL-2.0
/*
 * The commands of a slab script, as calls on the real SLUB. The comment above
 * each gives its arguments. Part of probe.c.
 */

struct probe_var {
	void *object;
	struct kmem_cache *s;
};

#define PROBE_GFP	(GFP_KERNEL | __GFP_NOWARN)
/* An optional number that the script leaves out. */
#define PROBE_UNSET	(-1)
/* Linux's random draw never exceeds this, so remote nodes are always searched. */
#define PROBE_ALWAYS_DEFRAG	1024

static struct probe_cache *probe_caches;
static struct probe_var *probe_vars;
static void **probe_bulk;
static int probe_cpu;

static struct probe_cache *probe_next_cache(void)
{
	return &probe_caches[probe_next_number()];
}

static struct probe_var *probe_next_var(void)
{
	return &probe_vars[probe_next_number()];
}

static void probe_move_to(int cpu)
{
	if (set_cpus_allowed_ptr(current, cpumask_of(cpu)))
		panic("probe: cannot move to CPU %d", cpu);
}

/*
 * Which caches exist at boot depends on the kernel's drivers and file systems.
 * Only kmalloc's are SLUB's own, so only they stay open to merging.
 */
static void probe_hide_caches(void)
{
	struct kmem_cache *s;

	guard(mutex)(&slab_mutex);
	list_for_each_entry(s, &slab_caches, list)
		if (!is_kmalloc_cache(s))
			s->flags |= SLAB_NO_MERGE;
}

static void *probe_table(void *old, size_t entry_size)
{
	void *table = vcalloc(probe_next_number() + 1, entry_size);

	if (!table)
		panic("probe: no memory for the script's names");
	vfree(old);
	return table;
}

/* CPUS NODES CACHES VARIABLES LONGEST_BULK: starts a script. */
static void probe_do_begin(void)
{
	if (probe_next_number() != num_online_cpus() ||
	    probe_next_number() != num_online_nodes())
		panic("probe: booted on another machine than the script's");
	probe_caches = probe_table(probe_caches, sizeof(*probe_caches));
	probe_vars = probe_table(probe_vars, sizeof(*probe_vars));
	probe_bulk = probe_table(probe_bulk, sizeof(*probe_bulk));
	probe_hide_caches();
	probe_max_order = MAX_PAGE_ORDER;
	probe_cpu = 0;
	probe_move_to(probe_cpu);
}

/* No arguments: the machine was checked by `begin`. */
static void probe_do_machine(void)
{
}

/* CPU */
static void probe_do_cpu(void)
{
	probe_cpu = probe_next_number();
	probe_move_to(probe_cpu);
}

/* MAX_ORDER, which is -1 for no pages at all */
static void probe_do_pages(void)
{
	probe_max_order = probe_next_number();
}

static void probe_ctor(void *object)
{
}

static slab_flags_t probe_flags(const char *letters)
{
	return (strchr(letters, 'F') ? SLAB_CONSISTENCY_CHECKS : 0) |
	       (strchr(letters, 'Z') ? SLAB_RED_ZONE : 0) |
	       (strchr(letters, 'P') ? SLAB_POISON : 0) |
	       (strchr(letters, 'U') ? SLAB_STORE_USER : 0) |
	       (strchr(letters, 'h') ? SLAB_HWCACHE_ALIGN : 0) |
	       (strchr(letters, 'm') ? 0 : SLAB_NO_MERGE);
}

static void probe_join(struct probe_cache *alias)
{
	struct kmem_cache *s = alias->s;
	struct probe_cache *other = probe_caches;

	while (other->s != s)
		other++;
	alias->first = other->first;
	probe_print(" alias=%s object_size=%u", s->name, s->object_size);
}

/*
 * CACHE NAME SIZE ALIGN MIN_PARTIAL CPU_PARTIAL LETTERS, where the letters are
 * FZPU as in slab_debug, h(wcache), c(tor), m(erge) and n(ever defragment).
 */
static void probe_do_cache(void)
{
	struct probe_cache *cache = probe_next_cache();
	const char *name = probe_next_word();
	unsigned int size = probe_next_number();
	struct kmem_cache_args args = { .align = probe_next_number() };
	long min_partial = probe_next_number();
	long cpu_partial = probe_next_number();
	const char *letters = probe_next_word();
	struct kmem_cache *s;

	if (strchr(letters, 'c'))
		args.ctor = probe_ctor;
	s = kmem_cache_create(name, size, &args, probe_flags(letters));
	*cache = (struct probe_cache){ .s = s, .first = cache };

	probe_print(" =>");
	if (!s) {
		probe_print(" fail");
	} else if (s->refcount > 1) {
		probe_join(cache);
	} else {
		if (min_partial != PROBE_UNSET)
			s->min_partial = min_partial;
		if (cpu_partial != PROBE_UNSET)
			slub_set_cpu_partial(s, cpu_partial);
		s->remote_node_defrag_ratio = strchr(letters, 'n') ? 0 : PROBE_ALWAYS_DEFRAG;
		probe_print_layout(s);
	}
}

/* CACHE */
static void probe_do_destroy(void)
{
	struct kmem_cache *s = probe_next_cache()->s;
	bool last = s->refcount == 1;

	probe_print(" => %s", last && kmem_cache_shrink(s) ? "busy" : "ok");
	kmem_cache_destroy(s);
	/* Linux reports each object that remains; the transcript says "busy". */
	probe_bugs[0] = '\0';

	/* A later cache may be given the same address. */
	for (struct probe_cache *cache = probe_caches; last && cache->first; cache++)
		if (cache->s == s)
			cache->s = NULL;
}

static struct kmem_cache *probe_begin_allocating(void)
{
	probe_growing = probe_next_cache()->first;
	probe_note_stats(probe_growing->s);
	probe_print(" =>");
	return probe_growing->s;
}

static void probe_end_allocating(bool succeeded)
{
	if (!succeeded)
		probe_print(" fail");
	probe_print_events(probe_growing->s);
	probe_growing = NULL;
}

/* CACHE VARIABLE NODE THISNODE */
static void probe_do_alloc(void)
{
	struct kmem_cache *s = probe_begin_allocating();
	struct probe_var *var = probe_next_var();
	int node = probe_next_number();
	gfp_t gfp = PROBE_GFP | (probe_next_number() ? __GFP_THISNODE : 0);

	*var = (struct probe_var){ kmem_cache_alloc_node(s, gfp, node), s };
	if (var->object)
		probe_print_place(s, var->object);
	probe_end_allocating(var->object);
}

/* CACHE COUNT VARIABLE... */
static void probe_do_alloc_bulk(void)
{
	struct kmem_cache *s = probe_begin_allocating();
	int count = kmem_cache_alloc_bulk(s, PROBE_GFP, probe_next_number(), probe_bulk);

	for (int i = 0; i < count; i++) {
		*probe_next_var() = (struct probe_var){ probe_bulk[i], s };
		probe_print_place(s, probe_bulk[i]);
	}
	probe_end_allocating(count);
}

/* VARIABLE OFFSET */
static void probe_do_free(void)
{
	struct probe_var *var = probe_next_var();

	probe_note_stats(var->s);
	kmem_cache_free(var->s, var->object + probe_next_number());
	probe_print(" =>");
	probe_print_events(var->s);
}

/* COUNT VARIABLE... */
static void probe_do_free_bulk(void)
{
	int count = probe_next_number();
	struct kmem_cache *s = NULL;

	for (int i = 0; i < count; i++) {
		struct probe_var *var = probe_next_var();

		probe_bulk[i] = var->object;
		s = var->s;
	}
	probe_note_stats(s);
	kmem_cache_free_bulk(s, count, probe_bulk);
	probe_print(" =>");
	probe_print_events(s);
}

/* Linux flushes all CPUs at once, and a transcript needs one order. */
static struct kmem_cache *probe_flush_next_cache(void)
{
	struct slub_flush_work flush = { .s = probe_next_cache()->s };
	int cpu;

	probe_note_stats(flush.s);
	for_each_online_cpu(cpu) {
		if (!has_cpu_slab(cpu, flush.s))
			continue;
		probe_move_to(cpu);
		flush_cpu_slab(&flush.work);
	}
	probe_move_to(probe_cpu);
	probe_print(" =>");
	return flush.s;
}

/* CACHE */
static void probe_do_shrink(void)
{
	struct kmem_cache *s = probe_flush_next_cache();

	kmem_cache_shrink(s);
	probe_print_events(s);
}

/* CACHE */
static void probe_do_validate(void)
{
	struct kmem_cache *s = probe_flush_next_cache();

	validate_slab_cache(s);
	probe_print_events(s);
}

/* CACHE */
static void probe_do_show(void)
{
	probe_print_lists(probe_next_cache()->s);
}

/* VARIABLE OFFSET BYTE */
static void probe_do_poke(void)
{
	u8 *object = probe_next_var()->object;
	long offset = probe_next_number();

	object[offset] = probe_next_number();
}

/* VARIABLE SIZE */
static void probe_do_kmalloc(void)
{
	struct probe_var *var = probe_next_var();

	*var = (struct probe_var){ kmalloc(probe_next_number(), PROBE_GFP) };
	probe_print(" =>");
	probe_print_class(var->object);
}

/* VARIABLE SIZE */
static void probe_do_krealloc(void)
{
	struct probe_var *var = probe_next_var();
	void *resized = krealloc(var->object, probe_next_number(), PROBE_GFP);

	probe_print(" =>");
	probe_print_class(resized);
	if (!ZERO_OR_NULL_PTR(resized))
		probe_print(" %s", resized == var->object ? "in-place" : "moved");
	if (resized)
		var->object = resized;
}

/* VARIABLE */
static void probe_do_kfree(void)
{
	kfree(probe_next_var()->object);
	if (probe_bugs[0])
		probe_print(" =>");
}
