//! Fuzzes [`slub_fuzz::script`]. Built without `cargo fuzz`, it checks the files that it is given.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    slub_fuzz::script::check(input);
});

#[cfg(not(fuzzing))]
fn main() -> anyhow::Result<()> {
    slub_fuzz::check_arguments(slub_fuzz::script::check)
}
