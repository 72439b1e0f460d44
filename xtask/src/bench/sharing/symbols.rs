//! The names of a guest's functions, by address.

use std::collections::BTreeMap;
use std::fs;

use addr2line::Loader;
use anyhow::{Context, Result, anyhow};
use object::{Object, ObjectSymbol, SymbolKind};

use crate::bench::linux::Linux;
use crate::bench::our_kernel::OurKernel;

/// The function of Linux's module whose address the module prints, after its name.
const ANCHOR: &str = "barrier_wait";
/// Functions of these crates, such as an atomic's `store`, do not say whose write it is.
const LIBRARIES: [&str; 4] = ["core::", "alloc::", "portable_atomic::", "spin::"];

pub struct Symbols {
    /// Where each function starts.
    functions: BTreeMap<u64, String>,
    /// What is inlined where. Only our kernel has it.
    debug_information: Option<Loader>,
}

impl Symbols {
    pub fn of_our_kernel(kernel: &OurKernel) -> Result<Self> {
        let image = kernel.image();
        let loader = Loader::new(image).map_err(|why| anyhow!("{}: {why}", image.display()))?;
        let (elf, mut functions) = (fs::read(image)?, BTreeMap::new());
        for symbol in object::File::parse(&*elf)?.symbols().filter(is_function) {
            let name = addr2line::demangle_auto(symbol.name()?.into(), None);
            functions.insert(symbol.address(), short(&name));
        }
        Ok(Self { functions, debug_information: Some(loader) })
    }

    pub fn of_linux(linux: &Linux) -> Result<Self> {
        let map = linux.kernel().symbol_map();
        let map =
            fs::read_to_string(&map).with_context(|| format!("cannot read {}", map.display()))?;
        Ok(Self::of_map(&map))
    }

    fn of_map(map: &str) -> Self {
        Self { functions: map.lines().filter_map(function).collect(), debug_information: None }
    }

    /// Adds the functions of the benchmark's module, which printed `output`.
    pub fn add_module(&mut self, linux: &Linux, output: &str) -> Result<()> {
        let address = output.lines().find_map(|line| line.strip_prefix(ANCHOR));
        let address = u64::from_str_radix(address.context("it printed no address")?.trim(), 16)?;
        let module = object::File::parse(linux.module())?;
        let anchor =
            module.symbol_by_name(ANCHOR).with_context(|| format!("it has no {ANCHOR}"))?;
        for symbol in module.symbols().filter(is_function) {
            if symbol.section_index() == anchor.section_index() {
                let start = address - anchor.address() + symbol.address();
                self.functions.insert(start, format!("{} [bench]", symbol.name()?));
            }
        }
        Ok(())
    }

    /// Where each of the functions `names` starts.
    pub fn addresses(&self, names: &[&str]) -> Result<Vec<u64>> {
        let address = |name: &&str| {
            let found = self.functions.iter().find(|(_, known)| known == name);
            Ok(*found.with_context(|| format!("the guest's kernel has no function {name}"))?.0)
        };
        names.iter().map(address).collect()
    }

    /// The function that holds the instruction at `address`.
    pub fn name(&self, address: u64) -> String {
        let inlined = self.debug_information.as_ref().and_then(|it| innermost(it, address));
        let symbol = || Some(self.functions.range(..=address).next_back()?.1.clone());
        inlined.or_else(symbol).unwrap_or_else(|| format!("{address:#x}"))
    }
}

fn is_function(symbol: &object::Symbol<'_, '_>) -> bool {
    symbol.kind() == SymbolKind::Text
}

/// Reads a line of `System.map`, if it is of code.
fn function(line: &str) -> Option<(u64, String)> {
    let [address, "t" | "T" | "w" | "W", name] = Vec::from_iter(line.split(' '))[..] else {
        return None;
    };
    Some((u64::from_str_radix(address, 16).ok()?, name.into()))
}

/// The innermost of our functions at `address`, and the function that it is compiled into.
fn innermost(loader: &Loader, address: u64) -> Option<String> {
    let (mut frames, mut names) = (loader.find_frames(address).ok()?, Vec::new());
    while let Some(frame) = frames.next().ok()? {
        names.extend(frame.function.and_then(|it| Some(it.demangle().ok()?.into_owned())));
    }
    let is_ours = |name: &&String| {
        !LIBRARIES.iter().any(|library| name.trim_start_matches('<').starts_with(library))
    };
    let outer = names.last()?;
    let (inner, outer) = (short(names.iter().find(is_ours).unwrap_or(outer)), short(outer));
    Some(if inner == outer { inner } else { format!("{inner} in {outer}") })
}

/// A Rust function's name with its type or module, but without closures, traits and parameters.
fn short(name: &str) -> String {
    let (mut plain, mut rest) = (String::new(), name);
    // `<Type as Trait>::` and `<impl Trait for Type>::` stand for their type.
    if let Some((inside, after)) = bracketed_path(name) {
        let implementor = inside.split(" as ").next().unwrap_or(inside);
        plain = without_parameters(implementor.rsplit(" for ").next().unwrap_or(inside));
        rest = after;
    }
    plain += &without_parameters(rest);
    let parts = plain.split("::").filter(|part| !part.is_empty() && !part.starts_with('{'));
    let parts = Vec::from_iter(parts);
    parts[parts.len().saturating_sub(2)..].join("::")
}

/// What is within and what follows the first `<...>` that is a whole part of the path `name`.
fn bracketed_path(name: &str) -> Option<(&str, &str)> {
    let rest = name.strip_prefix('<').or_else(|| Some(name.split_once("::<impl ")?.1))?;
    let mut depth = 1;
    let end = rest.find(|c| {
        depth += i32::from(c == '<') - i32::from(c == '>');
        depth == 0
    })?;
    Some((&rest[..end], &rest[end + 1..]))
}

fn without_parameters(path: &str) -> String {
    let mut depth = 0;
    let is_outside = |&c: &char| {
        depth += i32::from(c == '<') - i32::from(c == '>');
        depth == 0 && c != '>'
    };
    path.chars().filter(is_outside).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rust_name_keeps_its_type_and_function() {
        for (name, expected) in [
            ("lab::bench::workloads::touch", "workloads::touch"),
            ("slub::sync::Lock<T>::lock::{{closure}}", "Lock::lock"),
            ("<lab::Larson<A> as lab::Rounds>::round", "Larson::round"),
            ("slub::cache::free::<impl slub::cache::Cache<P,H>>::free_slow", "Cache::free_slow"),
            ("lab::heap::<impl lab::Allocator for &slub::Heap<P,H>>::kfree", "Heap::kfree"),
        ] {
            assert_eq!(short(name), expected);
        }
    }

    #[test]
    fn an_address_in_linux_belongs_to_the_last_function_before_it() {
        let symbols = Symbols::of_map("10 T first\n20 t second\n28 D data\n");
        assert_eq!(
            [0x8, 0x1f, 0x20, 0x30].map(|at| symbols.name(at)),
            ["0x8", "first", "second", "second"]
        );
        assert_eq!(symbols.addresses(&["second"]).unwrap(), [0x20]);
        assert!(symbols.addresses(&["data"]).is_err());
    }
}
