//! Two reports on a whole heap: `/proc/slabinfo`, and what is still allocated.

#![forbid(unsafe_code)]

use core::fmt;
use core::panic::Location;

use crate::compat::display_with;
use crate::page::{Pages, Role};
use crate::platform::Env;
use crate::slab::debug::FreeMap;
use crate::{CacheFlags, CacheView, Config, Heap, Platform};

impl<P: Platform, C: Config> Heap<P, C> {
    /// `/proc/slabinfo`, in Linux's format 2.1.
    ///
    /// ```
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    /// heap.kmalloc(100, slub::Gfp::KERNEL)?;
    /// assert!(heap.slabinfo().to_string().contains("\nkmalloc-128 "));
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    pub fn slabinfo(&self) -> impl fmt::Display {
        display_with(|f| {
            writeln!(f, "slabinfo - version: 2.1")?;
            writeln!(
                f,
                "# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab> \
                 : tunables <limit> <batchcount> <sharedfactor> \
                 : slabdata <active_slabs> <num_slabs> <sharedavail>"
            )?;
            self.caches().try_for_each(|cache| {
                let (layout, usage) = (cache.layout(), cache.usage());
                write!(f, "{:<17} {:6} {:6} ", cache.name(), usage.active_objects, usage.objects)?;
                write!(f, "{:6} {:4} {:4} ", layout.size, layout.objects, layout.order.pages())?;
                writeln!(
                    f,
                    ": tunables {0:4} {0:4} {0:4} : slabdata {1:6} {1:6} {0:6}",
                    0, usage.slabs
                )
            })
        })
    }

    /// The live objects and their bytes: by cache, and with [`CacheFlags::STORE_USER`] by call site.
    /// The heap's own records are left out.
    ///
    /// ```
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    /// heap.kmalloc(100, slub::Gfp::KERNEL)?;
    /// assert!(heap.leaks().to_string().ends_with(" 128  in all\n"));
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias = "alloc_traces")]
    pub fn leaks(&self) -> impl fmt::Display {
        display_with(|f| {
            writeln!(f, "{:>9} {:>12}  cache, or call site", "objects", "bytes")?;
            let (mut all_objects, mut all_bytes) = (0, 0);
            let mut row = |f: &mut fmt::Formatter<'_>, objects: usize, bytes: usize, name: &str| {
                (all_objects, all_bytes) = (all_objects + objects, all_bytes + bytes);
                if objects > 0 { writeln!(f, "{objects:9} {bytes:12}  {name}") } else { Ok(()) }
            };
            for cache in self.caches().filter(|cache| !self.caches.is_internal(cache)) {
                let live = cache.live_objects();
                row(f, live, live * cache.object_size(), cache.name())?;
                cache.write_call_sites(f)?;
            }
            for (roles, name) in [
                (&[Role::Large, Role::LargeCharged][..], "(large kmalloc)"),
                (&[Role::Pages, Role::PagesCharged], "(pages)"),
            ] {
                let (mut blocks, mut bytes, mut is_counted) = (0, 0, false);
                for (_, block) in Pages::of(self).blocks() {
                    if !block.is(Role::Continued) {
                        is_counted = roles.contains(&block.role());
                        blocks += usize::from(is_counted);
                    }
                    bytes += if is_counted { Self::block_bytes(block.order()) } else { 0 };
                }
                row(f, blocks, bytes, name)?;
            }
            writeln!(f, "{all_objects:9} {all_bytes:12}  in all")
        })
    }
}

impl<P: Platform, C: Config> CacheView<'_, P, C> {
    /// The call site and requested size of each live object, with [`CacheFlags::STORE_USER`].
    pub fn live_call_sites(&self) -> impl Iterator<Item = (&'static Location<'static>, usize)> {
        let nodes = self.nodes().filter(|_| self.has(CacheFlags::STORE_USER));
        let views = nodes.flat_map(|node| node.partial().chain(node.full()));
        let windows =
            views.flat_map(|view| FreeMap::windows(view.objects()).map(move |it| (view, it)));
        windows.flat_map(|(view, window)| {
            let free = view.while_locked(|| FreeMap::new(view.cache, view.slab, &window));
            let is_live = move |&index: &usize| free.as_ref().is_some_and(|it| !it.contains(index));
            window.filter(is_live).filter_map(move |index| {
                view.read_marks(index, |marks| {
                    Some((marks.tracks()[0]?.caller, marks.requested_size()))
                })?
            })
        })
    }

    /// With nowhere to sort, this makes one pass for each site, in order of file and line.
    fn write_call_sites(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut done = None;
        loop {
            let mut first = None;
            self.live_call_sites().for_each(|(caller, size)| {
                let site = (caller.file(), caller.line());
                match &mut first {
                    _ if Some(site) <= done => {}
                    Some((same, objects, bytes)) if *same == site => {
                        (*objects, *bytes) = (*objects + 1, *bytes + size)
                    }
                    Some((earlier, ..)) if *earlier < site => {}
                    _ => first = Some((site, 1_usize, size)),
                }
            });
            let Some((site @ (file, line), objects, bytes)) = first else { return Ok(()) };
            writeln!(f, "{objects:9} {bytes:12}    {file}:{line}")?;
            done = Some(site);
        }
    }
}
