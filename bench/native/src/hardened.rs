//! Our heap with one kind of hardening on, to measure what that costs.

use anyhow::{Result, bail};
use lab::bench::Contender;
use slub::{Hardening, Heap, Hosted};

use crate::fed;
use crate::memory::Arena;
use crate::session::Session;

struct Only<const BITS: u32>;

impl<const BITS: u32> slub::Config for Only<BITS> {
    type Engine = slub::Linux6;
    type Pages = slub::Buddy;
    type Hooks = ();
    const HARDENING: Hardening = Hardening::from_bits_truncate(BITS);

    fn hooks(&self) -> &() {
        &()
    }
}

fn with<const BITS: u32>(arena: Arena, session: &Session) -> Result<()> {
    crate::run(fed(&Heap::with_hooks(Hosted::new(), Only::<BITS>), arena)?, session)
}

pub fn run(arena: Arena, session: &Session) -> Result<()> {
    let run = match session.request.contender {
        Contender::Encoded => with::<{ Hardening::ENCODE_POINTERS.bits() }>,
        Contender::Shuffled => with::<{ Hardening::SHUFFLE.bits() }>,
        Contender::RandomKmalloc => with::<{ Hardening::RANDOM_KMALLOC.bits() }>,
        Contender::InitOnAlloc => with::<{ Hardening::INIT_ON_ALLOC.bits() }>,
        Contender::InitOnFree => with::<{ Hardening::INIT_ON_FREE.bits() }>,
        other => bail!("{other} is not a hardened heap"),
    };
    run(arena, session)
}
