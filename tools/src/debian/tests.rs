//! The real APT, with sources and installed packages that a test makes up.

use super::*;

/// The fields of a package's record, as in `Packages` and in dpkg's `status`.
fn record(name: &str, more: &str) -> String {
    format!("Package: {name}\nVersion: 1\nArchitecture: all\nDescription: x\n{more}\n")
}

/// An APT whose sources are these `folders` of `scratch`, on a machine that has `installed`.
fn apt_with<'a>(scratch: &'a Path, folders: &[&str], installed: &[&str]) -> Apt<'a> {
    let mut apt = Apt::new(scratch).unwrap();
    let source = |name: &&str| format!("deb [trusted=yes] file:{}/{name} ./\n", scratch.display());
    fs::write(scratch.join("made-up.list"), String::from_iter(folders.iter().map(source))).unwrap();
    let status = installed.iter().map(|name| record(name, "Status: install ok installed\n"));
    fs::write(scratch.join("status"), String::from_iter(status)).unwrap();
    apt.set_path("Dir::Etc::SourceList", "made-up.list");
    apt.set_path("Dir::Etc::SourceParts", "debs");
    apt.set_path("Dir::State::status", "status");
    apt
}

/// Writes the list of a source whose packages each have a name and dependencies.
fn publish(folder: &Path, packages: &[(&str, &str)]) {
    let listed = |&(name, depends): &(&str, &str)| {
        record(name, &format!("Depends: {depends}\nFilename: {name}.deb\nSize: 1\n"))
    };
    fs::create_dir(folder).unwrap();
    fs::write(folder.join("Packages"), String::from_iter(packages.iter().map(listed))).unwrap();
}

#[test]
fn a_dev_package_brings_its_library_under_any_name_even_if_the_machine_has_it() {
    if !is_available() {
        return;
    }
    for library in ["libelf1", "libelf1t64"] {
        let scratch = tempfile::tempdir().unwrap();
        let apt = apt_with(scratch.path(), &["release"], &[library, "libc6"]);
        let depends = format!("libc6 (>= 1), {library} (= 1), zlib1g-dev");
        let packages = [("libelf-dev", &*depends), (library, "libc6"), ("zlib1g-dev", "libc6")];
        publish(&scratch.path().join("release"), &packages);
        assert_eq!(apt.read_lists().unwrap(), None);

        let (version, dependencies) = (Version::Newest, Dependencies::Missing);
        let bundle = Bundle { name: "tools", packages: &["libelf-dev"], version, dependencies };
        assert_eq!(bundle.choose(&apt).unwrap(), ["libelf-dev", library, "zlib1g-dev"]);
    }
}

#[test]
fn a_failed_update_gives_apts_own_error_and_still_reads_the_other_sources() {
    if !is_available() {
        return;
    }
    let scratch = tempfile::tempdir().unwrap();
    let apt = apt_with(scratch.path(), &["gone", "release"], &[]);
    publish(&scratch.path().join("release"), &[("make", "libc6")]);
    let errors = apt.read_lists().unwrap().unwrap();
    assert!(errors.contains("E: Failed to fetch") && errors.contains("/gone/"), "{errors}");
    assert_eq!(apt.newest_version("make", "").unwrap(), "1");
}
