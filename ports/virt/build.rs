//! Links the kernel by its architecture's script.

fn main() {
    let arch = std::env::var("CARGO_CFG_TARGET_ARCH").expect("Cargo names the target");
    let script = format!("src/arch/{arch}/link.ld");
    if std::env::var_os("CARGO_FEATURE_FREESTANDING").is_some() {
        println!("cargo::rerun-if-changed={script}");
        println!("cargo::rustc-link-arg-bins=-T{}/{script}", env!("CARGO_MANIFEST_DIR"));
    }
}
