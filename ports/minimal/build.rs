//! Links this kernel by the larger one's script.

fn main() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../kernel/kernel.ld");
    println!("cargo::rerun-if-changed={script}");
    println!("cargo::rustc-link-arg-bins=-T{script}");
}
