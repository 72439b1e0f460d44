//! Linux's source: fetched from Debian, unpacked, and fitted with the probe and the glue.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use slub_tools::debian::{self, Dependencies};
use slub_tools::progress;

use super::glue;
use super::tools::Tools;
use crate::workspace;

const PACKAGE: &str = "linux-source-6.12";

/// The probe's files in the repository's `linux/`, which are copied into `mm/`.
const PROBE_FILES: [&str; 4] = ["probe.h", "probe.c", "probe-observe.c", "probe-commands.c"];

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

/// The line of `mm/Makefile` that builds SLUB.
const SLUB_LINE: &str = "\nobj-y += slub.o\n";

/// Files by name, with their bytes.
pub type Files = Vec<(String, Vec<u8>)>;

/// The source tree in `dir`, with our current files in it.
pub fn prepare(dir: &Path, tools: &Tools) -> Result<PathBuf> {
    let source = fetch(dir, tools)?;
    install(&probe_files()?, &source.join("mm"))?;
    install(&our_folder(glue::FOLDER)?, &source.join("mm/slub-rust"))?;

    let makefile = source.join("mm/Makefile");
    let text = fs::read_to_string(&makefile)?;
    let choice = format!("\nobj-y += $(if $({}),slub-rust/,slub.o)\n", glue::VARIABLE);
    if !text.contains(&choice) {
        ensure!(text.contains(SLUB_LINE), "the mm/Makefile of this {PACKAGE} has no {SLUB_LINE:?}");
        fs::write(makefile, text.replace(SLUB_LINE, &choice))?;
    }
    Ok(source)
}

/// The source tree in `dir`, fetched and hooked if it is not there yet.
fn fetch(dir: &Path, tools: &Tools) -> Result<PathBuf> {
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
    let status = tools.command("tar")?.arg("-xf").arg(archive).current_dir(&scratch).status()?;
    ensure!(status.success(), "tar cannot unpack {PACKAGE}; is the disk full?");

    let unpacked = scratch.path().join(PACKAGE);
    let slub = unpacked.join("mm/slub.c");
    fs::write(&slub, insert_hooks(fs::read_to_string(&slub)?)?)?;
    fs::rename(unpacked, &source)?;
    Ok(source)
}

pub fn probe_files() -> Result<Files> {
    PROBE_FILES.into_iter().map(|name| Ok((name.into(), our_file(name)?.into()))).collect()
}

/// The files of a folder of the repository's `linux/`, without its own folders.
pub fn our_folder(folder: &str) -> Result<Files> {
    let mut files = Files::new();
    for entry in fs::read_dir(workspace::root().join("linux").join(folder))? {
        let entry = entry?;
        if entry.path().is_file() {
            files.push((entry.file_name().to_string_lossy().into(), fs::read(entry.path())?));
        }
    }
    files.sort();
    Ok(files)
}

/// Brings the copies in `folder` up to date.
pub fn install(files: &Files, folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    files.iter().try_for_each(|(name, bytes)| write_if_changed(&folder.join(name), bytes))
}

/// An unchanged file keeps its time, for `make`.
pub fn write_if_changed(path: &Path, bytes: &[u8]) -> Result<()> {
    if fs::read(path).ok().as_deref() != Some(bytes) {
        fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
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
