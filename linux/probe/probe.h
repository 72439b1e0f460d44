/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The four places where the probe watches mm/slub.c. `cargo xtask linux`
 * inserts the calls (xtask/src/linux/source.rs).
 */
#ifndef MM_PROBE_H
#define MM_PROBE_H

/* A slab has been made for @s. */
static void probe_new_slab(struct kmem_cache *s, struct slab *slab);

/* Whether the script's `pages` command denies a slab of this order. */
static bool probe_refuses_order(unsigned int order);

/* SLUB is about to report a bug with this title. */
static void probe_bug(const char *fmt, va_list args);

/* SLUB has found the bytes that it calls @what overwritten. */
static void probe_overwritten(const char *what);

#endif
