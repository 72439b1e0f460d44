//! The few x86-64 instructions that mean something to the plugin.

/// What the guest's harness says, by an eight-byte `nop` whose displacement is `"SLB"` over the
/// mark's number. `lab/src/bench/mark.rs` and `linux/bench/measure.c` emit them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// A workload starts. What this CPU writes from now on is the harness's own memory.
    Preparing,
    /// All of the harness's memory has been written.
    Prepared,
    /// This CPU starts a round that counts.
    Begin,
    /// This CPU has done its share of the round.
    End,
}

/// What running an instruction tells the plugin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The harness speaks.
    Mark(Mark),
    /// `cli`.
    Mask,
    /// `sti`, or an instruction that loads the flags.
    Unmask,
    /// A near `call`.
    Call,
    /// A near `ret`.
    Return,
    /// The first instruction of a function that is not watched.
    Skip,
}

impl Event {
    /// The event of the instruction `bytes`, if it has one.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        Some(match *without_prefixes(bytes) {
            [0x0f, 0x1f, 0x84, 0x00, number, b'B', b'L', b'S'] => {
                let marks = [Mark::Preparing, Mark::Prepared, Mark::Begin, Mark::End];
                Self::Mark(*marks.get(usize::from(number))?)
            }
            [0xfa] => Self::Mask,
            [0xfb | 0x9d | 0xcf] => Self::Unmask,
            [0xe8, ..] => Self::Call,
            [0xff, operand, ..] if extension(operand) == 2 => Self::Call,
            [0xc3] => Self::Return,
            _ => return None,
        })
    }
}

/// Whether `bytes` are a `cmpxchg16b` or `cmpxchg8b`. QEMU may show the former as two stores.
pub fn is_wide_exchange(bytes: &[u8]) -> bool {
    matches!(*without_prefixes(bytes), [0x0f, 0xc7, operand, ..] if extension(operand) == 1)
}

/// The part of a ModR/M byte that extends the opcode.
fn extension(operand: u8) -> u8 {
    operand >> 3 & 7
}

fn without_prefixes(bytes: &[u8]) -> &[u8] {
    let is_prefix = |byte: &&u8| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3);
    &bytes[bytes.iter().take_while(is_prefix).count()..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instructions_are_known_behind_their_prefixes() {
        assert_eq!(Event::of(b"\x0f\x1f\x84\x00\x02BLS"), Some(Event::Mark(Mark::Begin)));
        assert_eq!(Event::of(b"\x0f\x1f\x84\x00\0\0\0\0"), None, "padding");
        assert_eq!(Event::of(b"\x41\xff\xd3"), Some(Event::Call), "call *%r11");
        assert_eq!(Event::of(b"\x41\xff\xe3"), None, "jmp *%r11");
        assert_eq!(Event::of(b"\x48\xcf"), Some(Event::Unmask), "iretq");
        assert!(is_wide_exchange(b"\x65\x48\x0f\xc7\x0e"), "cmpxchg16b %gs:(%rsi)");
        assert!(!is_wide_exchange(b"\x48\x0f\xc7\xf0"), "rdrand %rax");
    }
}
