//! What a call did to one object.

use crate::lists::ObjectNo;

/// What happened to an object. The page names these in the same order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Allocated,
    Freed,
    Refused,
}

#[derive(Clone, Copy)]
pub struct Touch {
    pub object: ObjectNo,
    pub address: usize,
    pub verb: Verb,
}
