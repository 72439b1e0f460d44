//! A use after free, and the report that finds it. `docs/debugging.md` walks through this program.

use slub::{CacheSpec, Gfp, Heap, Hooks, Hosted, Options, Report};

/// Logs each bug, and lets the heap go on.
struct Log;

impl Hooks for Log {
    fn report(&self, report: &Report<'_>) {
        println!("{report}\n");
    }
}

#[repr(C)]
struct Session {
    id: u64,
    references: u32,
    peer: [u8; 20],
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let heap = Heap::with_hooks(Hosted::new(), Log);
    heap.start(Options::parse("slab_debug=FZPU,session")?)?;
    let sessions = heap.create_cache(CacheSpec::new("session", size_of::<Session>()))?;

    let session = sessions.alloc(Gfp::KERNEL | Gfp::ZERO)?.cast::<Session>();
    // SAFETY: not at all. The last reference is dropped after the free, which is the bug to find.
    unsafe {
        sessions.free(session.cast());
        (*session.as_ptr()).references -= 1;
    }
    sessions.validate();

    let _forgotten = sessions.alloc(Gfp::KERNEL)?;
    print!("{}", heap.leaks());
    Ok(())
}
