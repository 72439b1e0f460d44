//! Command lines, and what Linux 6.12 makes of them.

use slub::{CacheFlags, Options};

fn flags(line: &'static str, cache: &str) -> CacheFlags {
    Options::parse(line).unwrap().debug_flags(cache)
}

#[test]
fn bare_slab_debug_turns_on_every_check() {
    for line in ["slab_debug", "slub_debug=", "slab-debug=fzpu", "slab_debug=,dentry"] {
        assert_eq!(flags(line, "dentry"), CacheFlags::DEBUG, "{line}");
    }
    assert_eq!(flags("quiet -- slab_debug", "dentry"), CacheFlags::empty());
}

#[test]
fn the_first_block_that_names_a_cache_wins_over_the_general_one() {
    let line = "slab_debug=Z,kmalloc-*,filp;F;-,dentry;P,filp";
    assert_eq!(flags(line, "kmalloc-64"), CacheFlags::RED_ZONE);
    assert_eq!(flags(line, "filp"), CacheFlags::RED_ZONE);
    assert_eq!(flags(line, "dentry"), CacheFlags::empty());
    assert_eq!(flags(line, "filp2"), CacheFlags::CONSISTENCY_CHECKS);
}

#[test]
fn the_later_of_two_crossed_orders_wins() {
    let orders = |line| {
        Options::parse(line).map(|options| (options.min_order.get(), options.max_order.get()))
    };
    assert_eq!(orders("slab_min_order=5"), Ok((5, 5)));
    assert_eq!(orders("slab_min_order=5 slub_max_order=2"), Ok((2, 2)));
    assert_eq!(orders("slab_max_order=99"), Ok((0, 10)));
}

#[test]
fn bad_options_are_refused() {
    for line in
        ["slab_debug=X", "slab_max_order=two", "slab_max_order", "slab_nomerg", "slab_sheaves=2"]
    {
        let error = Options::parse(line).unwrap_err().to_string();
        assert!(error.starts_with(&format!("boot option {line:?}: ")), "{error}");
    }
}

#[test]
fn a_later_slab_debug_replaces_only_the_kinds_of_block_that_it_has() {
    const F: CacheFlags = CacheFlags::CONSISTENCY_CHECKS;
    const Z: CacheFlags = CacheFlags::RED_ZONE;
    const P: CacheFlags = CacheFlags::POISON;
    const NONE: CacheFlags = CacheFlags::empty();
    for (line, filp_dentry_other) in [
        ("slab_debug=F slab_debug=Z,filp", [Z, F, F]),
        ("slab_debug=Z,filp slub_debug=F", [Z, F, F]),
        ("slab_debug=Z,filp slab_debug=P,dentry", [NONE, P, NONE]),
        ("slab_debug=F;Z,filp slab_debug=P,dentry", [F, P, F]),
        ("slab_debug=F;Z,filp slab_debug=P", [Z, P, P]),
        ("slab_debug=F;Z,filp slab_debug=-", [Z, NONE, NONE]),
        ("slab_debug=F;Z,filp slab_debug=;", [Z, NONE, NONE]),
        ("slab_debug=F slab_debug=Z slab_debug=;P,filp", [P, Z, Z]),
        ("slab_debug=Z,filp slab_debug", [Z, CacheFlags::DEBUG, CacheFlags::DEBUG]),
    ] {
        let found = ["filp", "dentry", "other"].map(|cache| flags(line, cache));
        assert_eq!(found, filp_dentry_other, "{line}");
    }
    let parse = Options::parse_or_panic;
    assert_eq!(parse("slab_debug=O,filp slab_debug=Z,a"), parse("slab_debug=O;- slab_debug=Z,a"));
    assert_ne!(parse("slab_debug=O,filp slab_debug=Z,a"), parse("slab_debug=Z,a"));
    assert_eq!(parse("slab_debug=Z,o slab_debug=Z,a"), parse("slab_debug=Z,a"));
}

#[test]
fn quotes_enclose_a_word_or_a_value_and_hold_its_spaces() {
    for line in [
        r#""slab_debug=Z,my cache""#,
        r#"slab_debug="Z,my cache" quiet"#,
        r#"slab_debug="Z,my cache"#,
        "note=\"a -- b\"\x0bslab_debug=\"Z,my cache\"",
        r#"--=1 "slab_debug=Z,my cache" "--" slab_debug=P,my*"#,
    ] {
        assert_eq!(flags(line, "my cache"), CacheFlags::RED_ZONE, "{line}");
        assert_eq!(flags(line, "my"), CacheFlags::empty(), "{line}");
    }
    assert!(!Options::parse_or_panic(r#""slab_nomerge""#).merge);
    for line in [r#"note="x slab_nomerge y""#, r#"a"b slab_nomerge"#, r#"" " "é" """#, "\""] {
        assert_eq!(Options::parse(line), Ok(Options::new()), "{line}");
    }
}

#[test]
fn numbers_are_read_as_c_writes_them() {
    let read = |text| {
        let options = Options::parse(format!("slab_min_objects=\"{text}\"").leak());
        options.ok().map(|options| options.min_objects as u32)
    };
    for (text, number) in [
        ("10", 10),
        ("010", 8),
        ("0x10", 16),
        ("0XfF", 255),
        ("0", 0),
        ("08", 0),
        ("019", 1),
        ("0x", 0),
        ("0x+1", 0),
        ("1k", 1),
        ("2,3", 2),
        ("2-3", 2),
        ("-1", u32::MAX),
        ("-0x2", u32::MAX - 1),
        ("4294967298", 2),
        ("18446744073709551619", 3),
    ] {
        assert_eq!(read(text), Some(number), "{text}");
    }
    for text in ["+1", "-", "--1", "x1", " 1"] {
        assert_eq!(read(text), None, "{text}");
    }
    const OPTIONS: Options = Options::parse_or_panic("slab_max_order=010 slab_min_objects=020");
    assert_eq!((OPTIONS.max_order.get(), OPTIONS.min_objects), (8, 16));
}

#[test]
#[should_panic(expected = "the value of slab_sheaves must be 0 or 1")]
fn the_panic_names_the_cause() {
    Options::parse_or_panic("quiet slab_sheaves=é");
}

#[test]
fn every_letter_is_taken_in_either_case() {
    let (t, a) = (CacheFlags::TRACE, CacheFlags::FAILSLAB);
    for (line, expected) in [
        ("slab_debug=FZPUTAO", CacheFlags::DEBUG | t | a),
        ("ro slub_debug=fzputao,filp quiet", CacheFlags::DEBUG | t | a),
        ("slab_debug=T", t),
        ("slab_debug=T,dentry;a,fil*", a),
        ("slab_debug=TA-Z", CacheFlags::RED_ZONE),
    ] {
        assert_eq!(Options::parse(line).unwrap().cache_flags("filp"), expected, "{line}");
    }
}

#[test]
fn an_odd_spelling_means_what_it_does_to_linux() {
    for (line, plainly) in [
        ("slab_nomerge=1", "slab_nomerge"),
        ("slub_nomerge=0", "slab_nomerge"),
        (r#"ro slub-nomerge="a b" quiet"#, "slab_nomerge"),
        ("slab_nomerged", "slab_nomerge"),
        ("slab_nomerge slab_merge=0", "slab_merge"),
        ("slab_nomerge slub_merge=no", "slab_merge"),
        ("slab_debugging", "slab_debug"),
        ("slab_debug_on=Z", "slab_debug"),
        ("slab_sheaves=1", "slab_sheaves"),
        ("slab_sheaves slab_sheaves=0", ""),
        ("slab_max_order=1 slab_max_order=", "slab_max_order=1"),
        ("slab_max_order=-1", "slab_max_order=10"),
        ("slub_min_objects=8,16 slub_min_order=1st", "slab_min_objects=8 slab_min_order=1"),
        ("slab_common.usercopy_fallback=0 slub_memcg_sysfs=1 slab_strict_numa", ""),
    ] {
        assert_eq!(Options::parse(line), Ok(Options::parse_or_panic(plainly)), "{line}");
    }
    assert_eq!(flags(r#""slab_debug="Z,a"""#, "a\""), CacheFlags::RED_ZONE);
}

#[test]
fn a_lenient_reading_of_a_bad_option_is_linuxs() {
    for (line, plainly, complaints) in [
        ("slab_min_order=2 slab_max_order=x", "slab_max_order=0", 1),
        ("slab_max_order=1 slab_max_order slab_nomerg", "slab_max_order=1", 2),
        ("slab_debug=FXZ", "slab_debug=FZ", 0),
    ] {
        let mut heard = 0;
        let options = Options::parse_leniently(line, |_| heard += 1);
        assert_eq!((options, heard), (Options::parse_or_panic(plainly), complaints), "{line}");
    }
}
