//! Works out which cache each `kmem_cache_alloc` used, since most kernels name it only in the free.
//!
//! An object's cache is the one that its own events name. Failing that, it is the one that other
//! objects of its call site and size turned out to have. Failing that, it is a cache for its size.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};
use lab::trace::{Cache, CacheId, ObjectId, Trace};

/// The most caches in a trace. A running Linux has a few hundred.
const MAX_CACHES: usize = 10_000;
/// The longest name that is kept, in bytes, before any suffix that makes it distinct.
const MAX_NAME: usize = 48;

/// What is known of the caches so far.
#[derive(Default)]
pub struct Caches {
    /// For each object, its `bytes_alloc` for as long as it is waiting for a cache.
    waiting: Vec<Option<u32>>,
    /// By name, then by `bytes_alloc`. After lost events a free can name another object's cache,
    /// so one name may come with several sizes.
    named: HashMap<Box<str>, HashMap<u32, CacheId>>,
    names_given: HashSet<String>,
}

impl Caches {
    /// Notes the next object, with its `bytes_alloc` if it came from a cache.
    pub fn add_object(&mut self, bytes_alloc: Option<u32>) {
        self.waiting.push(bytes_alloc);
    }

    /// Notes that an event of `object` named this cache.
    pub fn name(&mut self, trace: &mut Trace<'_>, object: ObjectId, name: &str) -> Result<()> {
        let Some(size) = self.waiting[object.index()].take() else { return Ok(()) };
        // Older kernels merge named caches into kmalloc's, which the replaying heap has already.
        if name.starts_with("kmalloc-") || name.starts_with("dma-kmalloc-") {
            trace.objects.update(object, |object| {
                object.accounted = name.starts_with("kmalloc-cg-");
                object.reclaimable = name.starts_with("kmalloc-rcl-");
            });
            return Ok(());
        }
        let cache = self.find_or_add(trace, name, size)?;
        assign(trace, object, cache);
        Ok(())
    }

    /// Gives a cache to each object that no event named one for.
    pub fn infer_the_rest(mut self, trace: &mut Trace<'_>) -> Result<()> {
        let mut by_site = HashMap::new();
        for object in trace.objects.iter() {
            if let Some(cache) = object.cache {
                by_site.entry((object.site.index(), trace.caches.get(cache).size)).or_insert(cache);
            }
        }
        for (object, size) in trace.objects.ids().zip(std::mem::take(&mut self.waiting)) {
            let Some(size) = size else { continue };
            let cache = match by_site.get(&(trace.objects.get(object).site.index(), size)) {
                Some(&cache) => cache,
                None => self.find_or_add(trace, &format!("unnamed-{size}"), size)?,
            };
            assign(trace, object, cache);
        }
        Ok(())
    }

    /// Whether `name` is new, and the beginning of a name that is known.
    pub fn is_cut_name(&self, name: &str) -> bool {
        !self.named.contains_key(name) && self.named.keys().any(|known| known.starts_with(name))
    }

    fn find_or_add(&mut self, trace: &mut Trace<'_>, name: &str, size: u32) -> Result<CacheId> {
        if let Some(&cache) = self.named.get(name).and_then(|sizes| sizes.get(&size)) {
            return Ok(cache);
        }
        ensure!(trace.caches.len() < MAX_CACHES, "more than the limit of {MAX_CACHES} caches");
        let cache = trace.caches.push(Cache { object_size: 0, size });
        let mut word = one_word(name);
        while !self.names_given.insert(word.clone()) {
            word = format!("{word}~{}", cache.index());
        }
        trace.cache_names.push(&word);
        self.named.entry(name.into()).or_default().insert(size, cache);
        Ok(cache)
    }
}

fn assign(trace: &mut Trace<'_>, object: ObjectId, cache: CacheId) {
    let size = trace.objects.get(object).size;
    trace.objects.update(object, |object| object.cache = Some(cache));
    trace.caches.update(cache, |cache| cache.object_size = cache.object_size.max(size));
}

/// `name` as one column of `slabinfo`, with nothing in it for a terminal to obey.
fn one_word(name: &str) -> String {
    let kept = &name[..name.floor_char_boundary(MAX_NAME)];
    kept.replace(|c: char| c.is_whitespace() || c.is_control(), "_")
}
