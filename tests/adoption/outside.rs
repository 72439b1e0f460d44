//! The crate as others get it: in projects of their own, and in a kernel of their own.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use slub_tests::outside::{cargo, snapshot};
use slub_tests::{output_of, read, repo, xtask};

/// Makes `folder` a project of the one file `source`, with `slub-alloc` as `dependency` gives it.
fn new_project(folder: &Path, source: &Path, target: &str, dependency: &str) {
    let manifest = format!(
        "[workspace]\n[package]\nname = 'adopter'\nedition = '2024'\n\
         [dependencies]\nslub-alloc = {{ {dependency} }}\n"
    );
    fs::create_dir_all(folder.join("src")).unwrap();
    fs::write(folder.join("Cargo.toml"), manifest).unwrap();
    fs::copy(source, folder.join("src").join(target)).unwrap();
}

#[test]
fn the_example_runs_in_a_new_project_from_the_package_and_from_git() {
    let temporary = tempfile::tempdir().unwrap();
    let outside = temporary.path();
    let name = format!("slub-alloc-{}", env!("CARGO_PKG_VERSION"));
    let package = "package --package slub-alloc --offline --allow-dirty --no-verify --target-dir";
    output_of(cargo(&repo(""), package).arg(outside));
    let archive = format!("package/{name}.crate");
    output_of(Command::new("tar").current_dir(outside).args(["-xzf", &archive]));
    let package = outside.join(name);
    for file in ["README.md", "LICENSE-MIT", "LICENSE-APACHE"] {
        assert!(fs::read_to_string(package.join(file)).unwrap().len() > 500, "{file}");
    }

    // Offline, Cargo will not clone even from a file. So it runs online, with no registry to ask.
    let vendor = "vendor --offline --respect-source-config";
    let vendored = output_of(cargo(&package, vendor).arg(outside.join("vendor")));
    fs::create_dir(outside.join("home")).unwrap();
    fs::write(outside.join("home/config.toml"), vendored).unwrap();
    snapshot(&outside.join("slub.git"));

    let sources = [
        format!("path = '{}'", package.display()),
        format!("git = 'file://{}/slub.git'", outside.display()),
    ];
    for (index, source) in sources.iter().enumerate() {
        let project = outside.join(format!("project-{index}"));
        let example = package.join("examples/global_alloc.rs");
        new_project(&project, &example, "main.rs", &format!("{source}, features = ['std']"));
        let mut run = cargo(&project, "run");
        run.env("CARGO_HOME", outside.join("home")).env("CARGO_TARGET_DIR", outside.join("target"));
        let printed = output_of(&mut run);
        assert!(printed.starts_with("40000 strings from 4 threads are in the heap\n"), "{printed}");
    }
}

#[test]
fn misuse_fails_to_compile_for_the_reason_that_it_should() {
    let (source, project) =
        (repo("tests/misuse/lib.rs"), Path::new(env!("CARGO_TARGET_TMPDIR")).join("misuse"));
    new_project(&project, &source, "lib.rs", &format!("path = '{}'", repo("slub").display()));
    fs::copy(repo("Cargo.lock"), project.join("Cargo.lock")).unwrap();
    let check = "check --offline --color never --message-format short --target-dir target";
    let messages = String::from_utf8(cargo(&project, check).output().unwrap().stderr).unwrap();
    let errors: BTreeMap<usize, &str> = (messages.lines())
        .filter_map(|message| message.strip_prefix("src/lib.rs:")?.split_once(':'))
        .map(|(line, text)| (line.parse().unwrap(), text))
        .collect();
    for (line, text) in (1..).zip(fs::read_to_string(source).unwrap().lines()) {
        match (text.split_once("//~ "), errors.get(&line)) {
            (Some((_, reason)), Some(error)) if error.contains(reason) => {}
            (None, None) => {}
            _ => panic!("line {line} is `{text}`, but the compiler said:\n{messages}"),
        }
    }
}

#[test]
fn the_minimal_kernel_boots_and_uses_its_heap() {
    let console = output_of(xtask().arg("minimal"));
    assert_eq!(output_of(xtask().args(["minimal", "--arch", "x86_64"])), console);
    let start = "self-test: 1 CPU\n12 squared is 144\na task has 320 bytes\nslabinfo";
    assert!(console.starts_with(start) && console.contains("\ntask "), "{console}");
}

/// The guide's other examples are documentation tests.
#[test]
fn each_quote_in_the_guide_is_from_the_port_that_it_last_linked() {
    let guide = read("docs/porting.md");
    let mut quoted = Vec::new();
    for (start, fence) in guide.match_indices("```rust,ignore\n") {
        let (quote, _) = guide[start + fence.len()..].split_once("```").unwrap();
        let (_, link) = guide[..start].rsplit_once("](../ports/").unwrap();
        let (path, _) = link.split_once(')').unwrap();
        assert!(read(&format!("ports/{path}")).contains(quote), "ports/{path} lacks:\n{quote}");
        quoted.push(path);
    }
    for port in ["minimal/", "virt/src/arch/riscv64/", "virt/src/arch/aarch64/"] {
        assert!(quoted.iter().any(|path| path.starts_with(port)), "no quote is from {port}");
    }
}

#[test]
fn the_guide_quotes_the_minimal_kernel_which_takes_twenty_lines() {
    let [guide, kernel] = ["docs/porting.md", "ports/minimal/src/main.rs"]
        .map(|path| fs::read_to_string(repo(path)).unwrap());
    let section = guide.split("\n## ").find(|section| section.starts_with("One CPU")).unwrap();
    let quotes = section.split("```").filter_map(|block| block.strip_prefix("rust,ignore\n"));
    let lines =
        quotes.inspect(|quote| assert!(kernel.contains(quote), "{quote}")).flat_map(str::lines);
    let is_code = |line: &&str| !line.is_empty() && !line.trim().starts_with("//");
    let quoted: Vec<_> = lines.filter(is_code).collect();
    assert!(quoted.len() <= 20, "{quoted:#?}");
    let mut rest = kernel.lines().filter(is_code).filter(|line| !quoted.contains(line));
    assert_eq!(rest.find(|line| line.contains("HEAP") || line.contains("slub")), None);
}
