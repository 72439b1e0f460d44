//! Reaching an object and its details: by keyboard alone, and on a long or a narrow page.

use std::collections::BTreeSet;

use crate::browser::Browser;
use crate::{NARROW, WIDE, page, showing};

/// The name of the focused object, or nothing.
fn focused(browser: &mut Browser) -> String {
    browser.eval("probe.objects('.object:focus')").as_str().unwrap().to_owned()
}

fn tab_to(browser: &mut Browser, selector: &str) {
    let arrived = format!("document.activeElement.matches({selector:?})");
    for _ in 0..200 {
        if browser.eval(&arrived) == true {
            return;
        }
        browser.press("Tab", false);
    }
    panic!("Tab does not lead to {selector}");
}

#[test]
fn the_keyboard_reaches_every_object_of_a_large_slab() {
    let script = format!("cache c 128\nalloc_bulk c{}", " v".repeat(33));
    let mut browser = showing(&script, WIDE);
    browser.press("End", false);
    browser.step();
    tab_to(&mut browser, ".object");
    let mut reached = BTreeSet::new();
    for _ in 0..64 {
        reached.insert(focused(&mut browser));
        browser.press("Tab", false);
    }
    assert_eq!(reached, BTreeSet::from_iter((0..64).map(|n| format!("s{}.{}", n / 32, n % 32))));

    browser.press("Tab", true);
    browser.press("Enter", false);
    assert_eq!(browser.text("#history h3"), "Object s0.31cunpin");
    browser.press("Escape", false);
    assert!(!browser.text("#history h3").contains("unpin"));
    for (key, object) in [("ArrowUp", "s1.0"), ("ArrowDown", "s0.0"), ("ArrowDown", "")] {
        browser.press(key, false);
        assert_eq!(focused(&mut browser), object);
    }
    assert_eq!(browser.eval("document.activeElement.id"), "history");
}

#[test]
fn the_keyboard_reaches_the_slabs_of_every_cpu() {
    let on_each = String::from_iter((0..12).map(|cpu| format!("cpu {cpu}\nalloc c v{cpu}\n")));
    let script = format!("machine cpus=12\ncache c 8192\n{on_each}cpu 0\nfree v10");
    let mut browser = showing(&script, WIDE);
    browser.press("End", false);
    assert_eq!(browser.text(".cpu:has(.object.changed) .slab b"), "s10");
    tab_to(&mut browser, ".more");
    browser.press("Enter", false);
    assert_eq!(browser.text(".cpu .slab b").lines().count(), 12);
    assert_ne!(focused(&mut browser), "");
}

#[test]
fn every_slab_of_a_cpus_long_partial_list_can_be_shown() {
    let fill = String::from_iter((0..100).map(|n| format!("alloc c v{n}\n")));
    let open = String::from_iter((0..20).map(|n| format!("free v{}\n", n * 4)));
    let mut browser = showing(&format!("cache c 8192 cpu_partial=1000\n{fill}{open}"), WIDE);
    browser.press("End", false);
    browser.click(".cpu .more");
    assert_eq!(browser.text(".cpu .field:last-child .slab b").lines().count(), 20);
}

#[test]
fn focus_survives_a_step() {
    let script = "cache c 8192\nalloc c a\nalloc_bulk c b d e f\nfree_bulk a b d e f\ndestroy c";
    let mut browser = showing(script, WIDE);
    browser.press("ArrowRight", false);
    browser.step();
    tab_to(&mut browser, ".object:nth-child(3)");
    // Its slab moves from the CPU to the node.
    browser.press("ArrowRight", false);
    assert_eq!((browser.step(), focused(&mut browser)), (3, "s0.2".into()));
    browser.press("End", false);
    assert_eq!(browser.step(), 5);
    assert_eq!(browser.eval("document.activeElement.id"), "machine");

    browser.press("Home", false);
    browser.click("#next");
    for _ in 0..5 {
        browser.press("Enter", false);
    }
    assert_eq!(browser.step(), 5);
    assert_eq!(browser.eval("document.activeElement.id"), "next");

    browser.slide_to(2);
    tab_to(&mut browser, "#history li:last-child .link");
    browser.press("Enter", false);
    assert_eq!(browser.step(), 4);
    assert_eq!(browser.text(":focus"), "4");
}

#[test]
fn a_clicked_object_and_its_details_are_both_in_view() {
    let fill = format!("alloc_bulk c{}\n", " v".repeat(128));
    let on_each = String::from_iter((0..8).map(|node| format!("cpu {node}\n{fill}")));
    let long = page("long", &format!("machine nodes=8\ncache c 2048\n{on_each}"));
    let mut browser = Browser::start();
    for width in [WIDE, 800, NARROW] {
        browser.open(&long, width);
        browser.press("End", false);
        for object in ["[data-node='7'] .slab:last-of-type .object", "[data-cpu='0'] .object"] {
            browser.click(object);
            assert!(browser.sees("#history"), "{width}: {object}");
            assert!(browser.sees(".objects .selected"), "{width}: {object}");
            browser.click("#history h3 .link");
        }
    }
}
