//! Linux's source: fetched from Debian, unpacked, and fitted with the probe.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use slub_tools::debian::{self, Dependencies};
use slub_tools::progress;

use crate::workspace;

const PACKAGE: &str = "linux-source-6.12";

/// The probe's files in the repository's `linux/`, which are copied into `mm/`.
pub const PROBE_FILES: [&str; 4] = ["probe.h", "probe.c", "probe-observe.c", "probe-commands.c"];

/// Text that stands once in `mm/slub.c`, and the line of ours that goes after it.
const HOOKS: [(&str, &str); 5] = [
    ("#include \"internal.h\"", "#include \"probe.h\""),
    ("slab->slab_cache = s;\n\n\tkasan_poison_slab(slab);", "probe_new_slab(s, slab);"),
    (
        "struct slab *slab;\n\tunsigned int order = oo_order(oo);",
        "if (probe_refuses_order(order)) return NULL;",
    ),
    ("\tva_copy(args, argsp);", "probe_bug(fmt, args);"),
    ("\t\tgoto skip_bug_print;", "probe_overwritten(what);"),
];

/// The source tree in `dir`, fetched and hooked if it is not there yet.
pub fn fetch(dir: &Path) -> Result<PathBuf> {
    let source = dir.join(PACKAGE);
    if source.exists() {
        return Ok(source);
    }
    // The tree gets its name last, so an interrupted run leaves nothing that looks finished.
    let scratch = tempfile::tempdir_in(dir)?;
    let package = debian::unpack(&workspace::target_dir(), PACKAGE, Dependencies::Skip)?;
    let archive = package.join(format!("usr/src/{PACKAGE}.tar.xz"));
    eprintln!("Unpacking Linux's source into {} (1.6 GB)", source.display());
    let _spinner = progress::spinner("unpacking");
    let status = Command::new("tar").arg("-xf").arg(archive).current_dir(&scratch).status()?;
    ensure!(status.success(), "tar cannot unpack {PACKAGE}; is the disk full?");

    let unpacked = scratch.path().join(PACKAGE);
    let slub = unpacked.join("mm/slub.c");
    fs::write(&slub, insert_hooks(fs::read_to_string(&slub)?)?)?;
    fs::rename(unpacked, &source)?;
    Ok(source)
}

/// Brings the tree's copy of the probe up to date. Unchanged files keep their times, for `make`.
pub fn install_probe(source: &Path) -> Result<()> {
    for name in PROBE_FILES {
        let (text, copy) = (our_file(name)?, source.join("mm").join(name));
        if fs::read_to_string(&copy).ok().as_ref() != Some(&text) {
            fs::write(copy, text)?;
        }
    }
    Ok(())
}

/// A file of the repository's `linux/`.
pub fn our_file(name: &str) -> Result<String> {
    let path = workspace::root().join("linux").join(name);
    fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
}

fn insert_hooks(mut slub: String) -> Result<String> {
    // A kernel without statistics compiles none of this, and so is Debian's to the instruction.
    let guarded = |line| format!("\n#ifdef CONFIG_SLUB_STATS\n{line}\n#endif\n");
    for (anchor, line) in HOOKS {
        ensure!(
            slub.matches(anchor).count() == 1,
            "this release of {PACKAGE} does not fit the probe: mm/slub.c has no single {anchor:?}"
        );
        slub = slub.replace(anchor, &(anchor.to_owned() + &guarded(line)));
    }
    Ok(slub + &guarded("#include \"probe.c\""))
}
