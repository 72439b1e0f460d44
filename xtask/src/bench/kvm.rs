//! Whether this host lets us use KVM.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result};

/// Fails, with the remedy, unless KVM's device can be opened as QEMU opens it.
pub fn check() -> Result<()> {
    check_device(Path::new("/dev/kvm"))
}

fn check_device(device: &Path) -> Result<()> {
    File::options().read(true).write(true).open(device).map(drop).with_context(|| {
        format!(
            "--accel kvm needs to read and write {}; turn virtualisation on and join the group \
             `kvm`, or leave the flag out",
            device.display()
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_that_cannot_be_opened_is_named_with_the_cause() {
        let dir = tempfile::tempdir().unwrap();
        let device = dir.path().join("kvm");
        let error = format!("{:#}", check_device(&device).unwrap_err());
        assert!(error.contains(device.to_str().unwrap()) && error.contains("No such"), "{error}");
        File::create(&device).unwrap();
        assert!(check_device(&device).is_ok());
    }
}
