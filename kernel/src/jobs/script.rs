//! Slab scripts and the shell, on the kernel's own heap.

use alloc::format;
use core::error::Error;
use core::iter;

use lab::job::END_OF_INPUT;
use lab::script::{Script, Session};
use lab::shell::Shell;

use super::Outcome;
use crate::console::{self, Output};
use crate::kernel::Kernel;
use crate::memory::HEAP;

pub fn run(name: &str, text: &str) -> Outcome {
    let named = |error: &dyn Error| format!("{name}: {error}");
    let script = Script::parse(text).map_err(|error| named(&error))?;
    Ok(Session::new(&HEAP, &Kernel).run(script, &mut Output).map_err(|error| named(&error))?)
}

pub fn shell(columns: Option<u16>) -> Outcome {
    let (shell, input) = (Shell::new(&HEAP, &Kernel), iter::repeat_with(console::read_byte));
    Ok(match columns {
        Some(columns) => shell.on_terminal(columns.into(), input, &mut Output),
        None => shell.on_pipe(input.take_while(|&byte| byte != END_OF_INPUT), &mut Output),
    }?)
}
