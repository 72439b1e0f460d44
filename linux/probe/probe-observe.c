// SPDX-License-Identifier: GPL-2.0
/*
 * What the probe sees of SLUB, and how a transcript spells it: places, events,
 * reports and lists. Nothing here changes a cache. Part of probe.c.
 */

/* A cache that a script made, or was given as an alias. */
struct probe_cache {
	struct kmem_cache *s;
	unsigned int slabs_made;
	/* The first user of s, which numbers its slabs. */
	struct probe_cache *first;
};

static const char *const probe_stat_names[] = {
	"alloc_fastpath", "alloc_slowpath", "free_fastpath", "free_slowpath",
	"free_frozen", "free_add_partial", "free_remove_partial",
	"alloc_from_partial", "alloc_slab", "alloc_refill",
	"alloc_node_mismatch", "free_slab", "cpuslab_flush", "deactivate_full",
	"deactivate_empty", "deactivate_to_head", "deactivate_to_tail",
	"deactivate_remote_frees", "deactivate_bypass", "order_fallback",
	"cmpxchg_double_cpu_fail", "cmpxchg_double_fail", "cpu_partial_alloc",
	"cpu_partial_free", "cpu_partial_node", "cpu_partial_drain",
};
static_assert(ARRAY_SIZE(probe_stat_names) == NR_SLUB_STAT_ITEMS);

static struct task_struct *probe_task;
/* The cache that the running command allocates from. */
static struct probe_cache *probe_growing;
static int probe_max_order;
/* Each slab's number in its cache, by the frame number of its first page. */
static unsigned int *probe_serials;
static unsigned int probe_stats_before[NR_SLUB_STAT_ITEMS];
static char probe_bugs[64 * 1024];

#define PROBE_DEBUGCON_PORT	0xe9

static __printf(1, 2) void probe_print(const char *fmt, ...)
{
	static char text[sizeof(probe_bugs)];
	va_list args;
	int len;

	va_start(args, fmt);
	len = vscnprintf(text, sizeof(text), fmt, args);
	va_end(args);
	outsb(PROBE_DEBUGCON_PORT, text, len);
}

static unsigned int *probe_serial(struct slab *slab)
{
	return &probe_serials[folio_pfn(slab_folio(slab))];
}

static void probe_new_slab(struct kmem_cache *s, struct slab *slab)
{
	if (probe_growing && probe_growing->s == s)
		*probe_serial(slab) = probe_growing->slabs_made++;
}

static bool probe_refuses_order(unsigned int order)
{
	return current == probe_task && in_task() && probe_growing &&
	       (int)order > probe_max_order;
}

static void probe_note_bug(const char *title, const char *ending)
{
	size_t used = strlen(probe_bugs);

	scnprintf(probe_bugs + used, sizeof(probe_bugs) - used,
		  " bug=\"%s%s\"", title, ending);
}

/* Keeps a report's title and drops its addresses, which differ between runs. */
static void probe_bug(const char *fmt, va_list args)
{
	char title[160], *cut;
	va_list copy;

	va_copy(copy, args);
	vscnprintf(title, sizeof(title), fmt, copy);
	va_end(copy);

	/* Skip the generic title of a bug that probe_overwritten() has noted. */
	if (!strcmp(title, "Object corrupt"))
		return;
	cut = strstr(title, ". 0x") ?: strstr(title, " 0x") ?: strchr(title, '\n');
	if (cut)
		*cut = '\0';
	probe_note_bug(title, "");
}

static void probe_overwritten(const char *what)
{
	probe_note_bug(what, " overwritten");
}

static void probe_print_bugs(void)
{
	probe_print("%s", probe_bugs);
	probe_bugs[0] = '\0';
}

static unsigned int probe_stat(struct kmem_cache *s, int item)
{
	unsigned int cpu, sum = 0;

	for_each_online_cpu(cpu)
		sum += per_cpu_ptr(s->cpu_slab, cpu)->stat[item];
	return sum;
}

static void probe_note_stats(struct kmem_cache *s)
{
	for (int i = 0; i < NR_SLUB_STAT_ITEMS; i++)
		probe_stats_before[i] = probe_stat(s, i);
}

/* The counters that have risen since probe_note_stats(). */
static void probe_print_events(struct kmem_cache *s)
{
	for (int i = 0; i < NR_SLUB_STAT_ITEMS; i++) {
		unsigned int rise = probe_stat(s, i) - probe_stats_before[i];

		if (rise)
			probe_print(" %s", probe_stat_names[i]);
		if (rise > 1)
			probe_print("*%u", rise);
	}
}

static unsigned int probe_index(struct kmem_cache *s, void *object)
{
	return (object - slab_address(virt_to_slab(object))) / s->size;
}

static void probe_print_place(struct kmem_cache *s, void *object)
{
	probe_print(" s%u.%u", *probe_serial(virt_to_slab(object)),
		    probe_index(s, object));
}

/*
 * A free list in order, with rising runs folded: [7,2-5]. A poke may have
 * broken it, so it ends at a bad pointer, or when it has had every object.
 */
static void probe_print_freelist(struct kmem_cache *s, struct slab *slab, void *object)
{
	int first = -1, last = -1;

	probe_print("[");
	for (int seen = 0; seen < slab->objects; seen++) {
		int index;

		if (!object || !check_valid_pointer(s, slab, object))
			break;
		index = probe_index(s, object);
		if (first < 0 || index != last + 1) {
			if (last > first)
				probe_print("-%d", last);
			probe_print("%s%d", first < 0 ? "" : ",", index);
			first = index;
		}
		last = index;
		object = get_freepointer(s, object);
	}
	if (last > first)
		probe_print("-%d", last);
	probe_print("]");
}

static void probe_print_slab(struct kmem_cache *s, struct slab *slab)
{
	probe_print(" s%u:%u/%u", *probe_serial(slab), slab->inuse, slab->objects);
	probe_print_freelist(s, slab, slab->freelist);
}

static void probe_print_lists(struct kmem_cache *s)
{
	struct kmem_cache_node *n;
	struct slab *slab;
	int cpu, node;

	for_each_online_cpu(cpu) {
		struct kmem_cache_cpu *c = per_cpu_ptr(s->cpu_slab, cpu);

		if (c->slab) {
			probe_print("\n=> cpu%d freelist ", cpu);
			probe_print_freelist(s, c->slab, c->freelist);
			probe_print(" slab");
			probe_print_slab(s, c->slab);
		}
		if (c->partial)
			probe_print("\n=> cpu%d partial", cpu);
		for (slab = c->partial; slab; slab = slab->next)
			probe_print_slab(s, slab);
	}
	for_each_kmem_cache_node(s, node, n) {
		probe_print("\n=> node%d slabs=%lu objects=%lu partial", node,
			    node_nr_slabs(n), node_nr_objs(n));
		list_for_each_entry(slab, &n->partial, slab_list)
			probe_print_slab(s, slab);
	}
}

static void probe_print_layout(struct kmem_cache *s)
{
	probe_print(" size=%u align=%u inuse=%u offset=%u red_left_pad=%u",
		    s->size, s->align, s->inuse, s->offset, s->red_left_pad);
	probe_print(" order=%u objects=%u min_order=%u",
		    oo_order(s->oo), oo_objects(s->oo), oo_order(s->min));
	probe_print(" min_partial=%lu cpu_partial=%u cpu_partial_slabs=%u",
		    s->min_partial, s->cpu_partial, s->cpu_partial_slabs);
}

/* Where kmalloc() or krealloc() found @object. */
static void probe_print_class(void *object)
{
	if (!object)
		probe_print(" fail");
	else if (object == ZERO_SIZE_PTR)
		probe_print(" zero-size");
	else if (virt_to_slab(object))
		probe_print(" %s ksize=%zu", virt_to_slab(object)->slab_cache->name,
			    __ksize(object));
	else
		probe_print(" large order=%u ksize=%zu",
			    folio_order(virt_to_folio(object)), __ksize(object));
}
