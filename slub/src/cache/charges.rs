//! Which objects were charged, in caches that hold both kinds.
//!
//! A cache that is not an accounted one serves a request with `ACCOUNT` like any other. So a bit for each
//! object says whether its free is to be uncharged. The bits are kept in pages that exist only while
//! one of them is set.

#![forbid(unsafe_code)]

use super::{CacheEnv, Object, Slabs};
use crate::page::{Page, TablePage};
use crate::platform::Lock;
use crate::sync::Word;
use crate::tree::{Node, Tree};
use crate::{CacheFlags, Gfp};

/// No two objects lie closer together.
const GRAIN: usize = super::WORD;
const WORDS: usize = 256;
/// The addresses that one bitmap covers.
const SPAN: usize = WORDS * 64 * GRAIN;

struct Bitmap {
    page: Page,
    set: usize,
    words: [u64; WORDS],
}

type Record = Node<'static, Bitmap>;

#[doc(alias = "obj_exts")]
pub(crate) struct Charges {
    bitmaps: Lock<Tree<'static, Bitmap>>,
    /// How many bitmaps there are, for a look without the lock.
    count: Word,
}

impl Charges {
    pub const fn new() -> Self {
        Self { bitmaps: Lock::new(Tree::new()), count: Word::new(0) }
    }
}

/// Where the object's bitmap starts, and its word and bit there.
fn place(object: Object) -> (usize, usize, u64) {
    let index = object.addr() % SPAN / GRAIN;
    (object.addr() / SPAN * SPAN, index / 64, 1 << (index % 64))
}

impl<E: CacheEnv> Slabs<'_, E> {
    pub(super) fn has_single_charges(self) -> bool {
        E::CALLBACKS && self.cache.has_single_charges.get() != 0
    }

    /// Whether a live object was charged.
    pub fn is_charged(self, object: Object) -> bool {
        let ((start, word, bit), charges) = (place(object), &self.caches().set().charges);
        let is_set = |record: &mut Record| record.value.words[word] & bit != 0;
        self.cache.has(CacheFlags::ACCOUNT)
            || self.has_single_charges()
                && charges.bitmaps.lock(&self.env.mask()).find(start).is_some_and(is_set)
    }

    /// Charges an object and notes that, or does neither.
    #[cold]
    pub(super) fn charge_singly(self, object: Object, gfp: Gfp) -> bool {
        let (env, gfp) = (self.env, gfp.urgency());
        self.cache.has_single_charges.set(1);
        let new_page = || env.reclaiming(gfp, || env.take_table(env.resolve_context(gfp))).ok();
        let noted = self.note_charge(object, None)
            || new_page().is_some_and(|page| self.note_charge(object, Some(page)));
        let charged = noted && env.charge(object.as_ptr(), self.cache.layout.size);
        if !charged {
            self.forget_charge(object);
        }
        charged
    }

    /// Sets the object's bit. It fails if that needs a new bitmap, and there is no `spare` page.
    fn note_charge(self, object: Object, mut spare: Option<TablePage<Record>>) -> bool {
        let ((start, word, bit), charges) = (place(object), &self.caches().set().charges);
        let noted = {
            let irq = self.env.mask();
            let mut bitmaps = charges.bitmaps.lock(&irq);
            if let Some(table) = spare.take_if(|_| bitmaps.find(start).is_none()) {
                let bitmap = Bitmap { page: table.page(), set: 0, words: [0; WORDS] };
                bitmaps.insert(table.fill(Node::new(start..start + (SPAN - 1), bitmap)));
                charges.count.add_unlocked(1);
            }
            bitmaps.find(start).map(|record| &mut record.value).is_some_and(|bitmap| {
                bitmap.words[word] |= bit;
                bitmap.set += 1;
                true
            })
        };
        spare.into_iter().for_each(|table| self.env.give_pages(table.page(), None));
        noted
    }

    /// Clears the object's bit, and says whether it was set.
    #[inline(never)]
    pub(super) fn forget_charge(self, object: Object) -> bool {
        let ((start, word, bit), charges) = (place(object), &self.caches().set().charges);
        if charges.count.get() == 0 {
            return false;
        }
        let emptied = {
            let irq = self.env.mask();
            let mut bitmaps = charges.bitmaps.lock(&irq);
            let bitmap = bitmaps.find(start).map(|record| &mut record.value);
            let Some(bitmap) = bitmap.filter(|bitmap| bitmap.words[word] & bit != 0) else {
                return false;
            };
            bitmap.words[word] &= !bit;
            bitmap.set -= 1;
            if bitmap.set > 0 {
                return true;
            }
            charges.count.add_unlocked(-1);
            bitmaps.remove(start).map(|record| record.value.page)
        };
        emptied.into_iter().for_each(|page| self.env.give_pages(page, None));
        true
    }
}
