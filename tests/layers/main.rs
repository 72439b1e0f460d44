//! No module of the allocator uses one of a layer above it, the programs' modules form no cycle, and
//! `unsafe` is forbidden where it can be.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use slub_tests::repo;

/// The allocator's top-level modules, lowest layer first.
const LAYERS: [&str; 10] = [
    "compat error flags gfp hardening ids inject macros options random region stat sync tree unwind",
    "platform",
    "page",
    "slab record hooks",
    "sheaf",
    "engine",
    "cache",
    "kmalloc",
    "heap config",
    "mempool typed vmalloc",
];

/// Each file under `folder`, by its path from there, without its comments.
fn sources(folder: &Path) -> BTreeMap<String, String> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            let inner = sources(&entry.path()).into_iter();
            found.extend(inner.map(|(path, code)| (format!("{name}/{path}"), code)));
        } else {
            let text = fs::read_to_string(entry.path()).unwrap();
            let code = text.lines().flat_map(|line| [line.split("//").next().unwrap(), "\n"]);
            found.insert(name, code.collect());
        }
    }
    found
}

fn words(code: &str) -> impl Iterator<Item = &str> {
    code.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The first name of the path that `code` starts with, or of each path in its braces.
fn first_names(code: &str) -> Vec<&str> {
    let Some(list) = code.strip_prefix('{') else { return words(code).take(1).collect() };
    let (mut names, mut depth, mut start) = (Vec::new(), 0, 0);
    for (at, c) in list.char_indices() {
        if depth == 0 && matches!(c, ',' | '}') {
            names.extend(words(&list[start..at]).next());
            start = at + 1;
        }
        match c {
            '{' => depth += 1,
            '}' if depth == 0 => break,
            '}' => depth -= 1,
            _ => {}
        }
    }
    names
}

/// Every use of a name that belongs to a higher layer.
fn upward_uses(sources: &BTreeMap<String, String>) -> Vec<String> {
    let mut homes = BTreeMap::new();
    for export in sources["lib.rs"].split("pub use ").skip(1) {
        let (module, names) = export.split_once("::").unwrap();
        homes.extend(first_names(names).into_iter().map(|name| (name, module)));
    }
    let layer_of = |name: &str| {
        let module = homes.get(name).copied().unwrap_or(name);
        let layer = LAYERS.iter().position(|layer| words(layer).any(|it| it == module));
        layer.unwrap_or_else(|| panic!("`{name}` is in no layer"))
    };

    let mut found = Vec::new();
    for (path, code) in sources.iter().filter(|(path, _)| *path != "lib.rs") {
        let code = code.split("\nmod tests {").next().unwrap();
        let depth = path.split('/').count() - usize::from(path.ends_with("mod.rs"));
        for root in ["crate::".into(), "super::".repeat(depth)] {
            let names = code.split(&root).skip(1).flat_map(first_names);
            let above = names.filter(|name| layer_of(name) > layer_of(words(path).next().unwrap()));
            found.extend(above.map(|name| format!("{path} uses {name}")));
        }
    }
    found
}

/// The top-level modules of a crate that are in a cycle of imports, or use one that is.
fn cyclic_modules(sources: &BTreeMap<String, String>) -> Vec<&str> {
    let mut uses: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for (path, code) in sources {
        let module = words(path).next().unwrap();
        let names = code.split("crate::").skip(1).flat_map(first_names);
        uses.entry(module).or_default().extend(names.filter(|&name| name != module));
    }
    loop {
        let is_leaf = |module: &&str| !uses[module].iter().any(|used| uses.contains_key(used));
        let Some(leaf) = uses.keys().copied().find(is_leaf) else {
            return uses.into_keys().collect();
        };
        uses.remove(leaf);
    }
}

#[test]
fn no_programs_modules_form_a_cycle() {
    for folder in ["kernel/src", "tools/src", "xtask/src"] {
        assert_eq!(cyclic_modules(&sources(&repo(folder))), [""; 0], "{folder}");
    }
    let mut sources = sources(&repo("kernel/src"));
    sources.get_mut("memory/mod.rs").unwrap().push_str("use crate::sched;");
    assert!(cyclic_modules(&sources).contains(&"sched"));
}

#[test]
fn no_layer_uses_one_above_it() {
    assert_eq!(upward_uses(&sources(&repo("slub/src"))), [""; 0]);
}

#[test]
fn an_upward_import_is_found_however_it_is_spelled() {
    let plants = [
        ("page/buddy/mod.rs", "use crate::Heap;", "Heap"),
        ("page/mod.rs", "use super::slab::Slab;", "slab"),
        ("engine/linux6/fast.rs", "use crate::{page::{Page, Role}, kmalloc::Kmalloc};", "kmalloc"),
        ("sync/pair.rs", "use super::super::Platform;", "Platform"),
        ("gfp.rs", "fn f(_: &crate::KmemCache) {}", "KmemCache"),
    ];
    for (path, line, name) in plants {
        let mut sources = sources(&repo("slub/src"));
        sources.get_mut(path).unwrap().insert_str(0, line);
        assert_eq!(upward_uses(&sources), [format!("{path} uses {name}")]);
    }
}

#[test]
fn every_file_is_a_module() {
    let sources = sources(&repo("slub/src"));
    for path in sources.keys().filter(|path| *path != "lib.rs") {
        let module = path.trim_end_matches("/mod.rs").trim_end_matches(".rs");
        let (parent, name) = match module.rsplit_once('/') {
            Some((folder, name)) => (format!("{folder}/mod.rs"), name),
            None => ("lib.rs".into(), module),
        };
        let is_named = [format!("mod {name};"), format!("{name}.rs\"")];
        assert!(
            is_named.iter().any(|it| sources[&parent].contains(it)),
            "{path} is never compiled"
        );
    }
}

#[test]
fn a_module_without_unsafe_code_forbids_it() {
    let sources = sources(&repo("slub/src"));
    for (path, code) in sources.iter().filter(|(path, _)| *path != "lib.rs") {
        let module = path.strip_suffix("mod.rs").unwrap_or(path);
        let mut parts = sources.iter().filter(|(other, _)| other.starts_with(module));
        let has_unsafe = parts.any(|(_, code)| words(code).any(|word| word == "unsafe"));
        assert!(has_unsafe || code.contains("#![forbid(unsafe_code)]"), "{path}");
    }
}
