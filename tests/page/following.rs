//! Following one cache: every way to move stays in it, and the address keeps it.

use crate::browser::Browser;
use crate::{WIDE, event, page, showing};

#[test]
fn one_cache_can_be_followed_alone_to_its_last_slab() {
    let mut script = "cache a 8192\ncache b 64\nalloc b x\n".to_owned();
    script += &format!("alloc_bulk a{}\nfree x\nshrink a\n", " v".repeat(50));
    let mut browser = Browser::start();
    browser.open(&page("two", &script), WIDE);
    browser.click("#only");
    browser.press("ArrowRight", false);
    browser.press("ArrowRight", false);
    assert_eq!(browser.text(".call > code"), "CPU 0: shrink a");
    assert_eq!(browser.text("[data-list=full] .more"), "and 4 more");
    browser.click("[data-list=full] .more");
    assert_eq!(browser.text("[data-list=full] .slab b").lines().count(), 12);
}

/// Of 40 steps, kmalloc-128 has the 10th, the 18th and the 30th. It is followed from the first of them.
fn following_the_rare_cache() -> Browser {
    let size = |step| if [10, 18, 30].contains(&step) { 128 } else { 32 };
    let trace = (1..=40).map(|step| event("kmalloc", "f", step, Some(size(step))));
    let mut browser = showing(&String::from_iter(trace), WIDE);
    browser.eval("document.getElementById('cache').focus()");
    browser.press("ArrowDown", false);
    assert_at(&mut browser, 10);
    browser
}

#[track_caller]
fn assert_at(browser: &mut Browser, step: u64) {
    assert_eq!(browser.step(), step);
    assert_eq!(browser.text(".call > code"), "CPU 0: kmalloc(128) in f");
    assert_eq!(browser.text("#layout h3 small"), "kmalloc-128");
}

#[test]
fn every_jump_lands_on_the_followed_caches_nearest_step() {
    let browser = &mut following_the_rare_cache();
    for (key, step) in [("End", 30), ("Home", 10)] {
        browser.press(key, false);
        assert_at(browser, step);
    }
    // The last is one notch, which must not spring back.
    for (asked, step) in [(27, 30), (13, 10), (11, 18)] {
        browser.slide_to(asked);
        assert_at(browser, step);
    }
    browser.click("#number");
    browser.type_over("38");
    browser.press("Enter", false);
    assert_at(browser, 30);
    browser.click("#plot");
    assert_at(browser, 18);
    browser.eval("location.hash = '#2'; new Promise((done) => (onhashchange = () => done()))");
    assert_at(browser, 10);
}

#[test]
fn arrows_step_after_a_cache_or_a_number_is_chosen() {
    let browser = &mut following_the_rare_cache();
    for (key, step) in [("ArrowRight", 18), ("ArrowRight", 30), ("ArrowLeft", 18)] {
        browser.press(key, false);
        assert_at(browser, step);
    }
    browser.click("#number");
    browser.type_over("30");
    browser.press("Enter", false);
    browser.press("ArrowLeft", false);
    assert_at(browser, 18);
}

#[test]
fn a_link_to_another_caches_step_ends_the_following() {
    let browser = &mut following_the_rare_cache();
    browser.click(".timeline .link");
    assert_eq!(browser.step(), 10);
    let script = "cache a 64\ncache b 4096\nalloc b x";
    browser.open(&page("two", script), WIDE);
    browser.click("#only");
    browser.click("#listing li:last-child");
    assert_eq!(browser.text(".call > code"), "CPU 0: alloc b x");
    assert_eq!(browser.text("#layout h3 small"), "b");
}

#[test]
fn a_copied_link_opens_on_the_same_cache_and_object() {
    let name = "a&b%41+é";
    let script = format!(
        "cache {name} 64\ndestroy {name}\ncache {name} 4096\ncache other 8\nalloc {name} x\n\
         alloc {name} y\nalloc other z\nfree x"
    );
    let mut browser = showing(&script, WIDE);
    browser.slide_to(5);
    browser.click("#only");
    browser.click(".objects .object:nth-child(3)");
    browser.press("ArrowRight", false);
    let address = browser.eval("probe.address()");

    browser.open_address(address.as_str().unwrap(), WIDE);
    assert_eq!(browser.step(), 6);
    assert_eq!(browser.text("#history h3"), format!("Object s0.2{name}unpin"));
    browser.press("ArrowRight", false);
    assert_eq!(browser.text(".call > code"), "CPU 0: free x");

    let (file, _) = address.as_str().unwrap().split_once('#').unwrap();
    for (hash, step) in [("7", 7), ("7&cache=%ff&object=999999", 7), ("x&object=-1", 1)] {
        browser.open_address(&format!("{file}#{hash}"), WIDE);
        assert_eq!(browser.step(), step, "{hash}");
        assert!(!browser.text("#history h3").contains("unpin"), "{hash}");
    }
}
