//! The entry points that QEMU calls. They pass what the guest does to a [`Watcher`].

mod abi;
mod cpus;

use std::cell::RefCell;
use std::ffi::{CStr, c_char, c_int, c_uint};
use std::fs::File;
use std::io::{self, Write};
use std::sync::OnceLock;
use std::{mem, slice};

use crate::{Access, Event, Mark, Settings, Watcher, is_wide_exchange};
use abi::{AccessInfo, Handle};
use cpus::Cpus;

/// A callback is told its event by the place in this list.
const EVENTS: [Event; 9] = [
    Event::Mark(Mark::Preparing),
    Event::Mark(Mark::Prepared),
    Event::Mark(Mark::Begin),
    Event::Mark(Mark::End),
    Event::Mask,
    Event::Unmask,
    Event::Call,
    Event::Return,
    Event::Skip,
];

struct Plugin {
    settings: Settings,
    out: File,
    /// The version of QEMU's interface.
    version: c_int,
}

static PLUGIN: OnceLock<Plugin> = OnceLock::new();

thread_local! {
    /// One thread runs every CPU.
    static GUEST: RefCell<(Cpus, Watcher)> = {
        let count = plugin().settings.cpus;
        RefCell::new((Cpus::new(count), Watcher::new(count)))
    };
}

fn plugin() -> &'static Plugin {
    PLUGIN.get().expect("callbacks are registered after it is set")
}

/// The version of the interface that the plugin is written for.
#[unsafe(export_name = "qemu_plugin_version")]
static VERSION: c_int = if cfg!(feature = "qemu-9") { 2 } else { 1 };

/// # Safety
/// Only QEMU calls it: `info` is valid, and `arguments` are `count` C strings.
#[unsafe(export_name = "qemu_plugin_install")]
unsafe extern "C" fn install(
    id: u64,
    info: *const abi::Info,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: the caller says so.
    let argument = |index| unsafe { CStr::from_ptr(*arguments.add(index)) };
    let arguments = (0..count as usize).map(|index| argument(index).to_string_lossy().into());
    let plugin = Settings::parse(&Vec::from_iter(arguments)).and_then(|settings| {
        Cpus::variable().ok_or("this QEMU does not export current_cpu")?;
        let out = File::create(&settings.out)
            .map_err(|why| format!("cannot write {}: {why}", settings.out.display()))?;
        // SAFETY: the caller says that `info` is valid.
        Ok(Plugin { settings, out, version: unsafe { (*info).version } })
    });
    match plugin.and_then(|plugin| PLUGIN.set(plugin).or(Err("it is loaded twice".into()))) {
        Ok(()) => {
            // SAFETY: `id` is this plugin's, and the callback has the type that QEMU calls.
            unsafe { abi::qemu_plugin_register_vcpu_tb_trans_cb(id, translated) };
            0
        }
        Err(why) => {
            _ = writeln!(io::stderr(), "the sharing plugin cannot start: {why}");
            1
        }
    }
}

/// Asks to hear of the accesses and the events of a block of code.
///
/// # Safety
/// QEMU is translating `block`.
unsafe extern "C" fn translated(_: u64, block: Handle) {
    // SAFETY: a block and its instructions are valid while it is translated, and each callback has
    // the type that QEMU calls, with a word of ours in place of a pointer.
    unsafe {
        let first = abi::qemu_plugin_tb_get_insn(block, 0);
        for index in 0..abi::qemu_plugin_tb_n_insns(block) {
            let instruction = abi::qemu_plugin_tb_get_insn(block, index);
            let (address, bytes) = (abi::qemu_plugin_insn_vaddr(instruction), bytes(instruction));
            let skip = plugin().settings.skipped.contains(&address).then_some(Event::Skip);
            for event in skip.into_iter().chain(Event::of(&bytes)) {
                // A turn ends only between blocks, so one that masks must not end it beforehand.
                let early = (event == Event::Mask && index > 0).then_some(first);
                let number = EVENTS.iter().position(|&it| it == event).expect("all are listed");
                for at in early.into_iter().chain([instruction]) {
                    abi::qemu_plugin_register_vcpu_insn_exec_cb(at, ran, abi::NO_REGISTERS, number);
                }
            }
            let callback = if is_wide_exchange(&bytes) { exchanged } else { accessed };
            let (flags, directions) = (abi::NO_REGISTERS, abi::LOADS_AND_STORES);
            abi::qemu_plugin_register_vcpu_mem_cb(
                instruction,
                callback,
                flags,
                directions,
                address,
            );
        }
    }
}

/// # Safety
/// QEMU is translating `instruction`.
unsafe fn bytes(instruction: Handle) -> Vec<u8> {
    let function: unsafe extern "C" fn() = abi::qemu_plugin_insn_data;
    // SAFETY: the version says which type the function has, and it gives `size` bytes either way.
    unsafe {
        let size = abi::qemu_plugin_insn_size(instruction);
        if plugin().version < abi::COPIES_BYTES {
            let borrow: abi::BorrowBytes = mem::transmute(function);
            return slice::from_raw_parts(borrow(instruction), size).to_vec();
        }
        let copy: abi::CopyBytes = mem::transmute(function);
        let mut bytes = vec![0; size];
        copy(instruction, bytes.as_mut_ptr(), size);
        bytes
    }
}

extern "C" fn ran(_: c_uint, event: usize) {
    let round =
        GUEST.with_borrow_mut(|(cpus, watcher)| watcher.event(cpus.running(), EVENTS[event]));
    if let Some(round) = round {
        let line = format!("{round}\n");
        (&plugin().out).write_all(line.as_bytes()).expect("cannot write the plugin's output");
    }
}

/// As [`accessed`], but the upper half of a `cmpxchg16b` is not an access of its own.
///
/// # Safety
/// As for [`accessed`].
unsafe extern "C" fn exchanged(cpu: c_uint, info: AccessInfo, address: u64, instruction: u64) {
    if address.is_multiple_of(16) {
        // SAFETY: the caller's duty is the same.
        unsafe { accessed(cpu, info, address, instruction) }
    }
}

/// # Safety
/// The running CPU has just made the access that `info` and `address` describe.
unsafe extern "C" fn accessed(_: c_uint, info: AccessInfo, address: u64, instruction: u64) {
    let bytes = 1 << abi::qemu_plugin_mem_size_shift(info);
    let writer = abi::qemu_plugin_mem_is_store(info).then_some(instruction);
    // SAFETY: the access is the current one, and its place is valid until this callback returns.
    let physical = || unsafe {
        let place = abi::qemu_plugin_get_hwaddr(info, address);
        let is_ram = !place.is_null() && !abi::qemu_plugin_hwaddr_is_io(place);
        is_ram.then(|| abi::qemu_plugin_hwaddr_phys_addr(place))
    };
    GUEST.with_borrow_mut(|(cpus, watcher)| {
        let cpu = cpus.running();
        if watcher.access(Access { cpu, address, bytes, writer }, physical) {
            cpus.end_turn(cpu);
        }
    });
}
