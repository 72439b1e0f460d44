//! Makes each shared access in this build of the allocator a step of the model checker.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=slub_model");
    // The source names its own package's features, which all stay off here.
    println!("cargo::rustc-check-cfg=cfg(feature, values(any()))");
}
