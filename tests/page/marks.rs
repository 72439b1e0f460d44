//! What the picture points at, and what it says of it.

use serde_json::json;
use slub_tests::{output_of, read, xtask};

use crate::browser::Browser;
use crate::{NARROW, WIDE, event, page, showing};

fn objects(browser: &mut Browser, selector: &str) -> String {
    browser.eval(&format!("probe.objects({})", json!(selector))).as_str().unwrap().to_owned()
}

#[test]
fn the_damaged_object_is_ringed_and_its_bytes_are_marked() {
    let mut browser = showing(&read("docs/lessons/7-debugging.slab"), WIDE);
    let steps = [
        (4, "s0.0", "s0.0: byte +200 written", "right red zone"),
        (5, "s0.0", "s0.0: byte +200 damaged", "right red zone"),
        (7, "s0.1", "", ""),
        (8, "s0.1", "s0.1: byte +8 written", "object"),
        (9, "s0.1", "s0.1: byte +8 damaged", "object"),
    ];
    for (step, object, caption, part) in steps {
        browser.slide_to(step);
        assert_eq!(objects(&mut browser, ".objects .changed"), object, "step {step}");
        assert_eq!(browser.text("#history h3"), format!("Object {object}key"));
        assert_eq!(browser.text("#layout .caption"), caption);
        assert_eq!(browser.text("#layout .hit td:first-child"), part);
    }
    assert_eq!(objects(&mut browser, ".objects .damaged"), "s0.1");
    assert!(browser.text("#history li > span").ends_with("written at byte +8\ndamaged at byte +8"));
    let into_payload = "const [mark, part] = ['.slot .marked', '.slot .payload'] \
                        .map((it) => document.querySelector(it).getBoundingClientRect()); \
                        Math.round((mark.left - part.left) / part.width * 200)";
    assert!((6..=10).contains(&browser.eval(into_payload).as_i64().unwrap()));
}

#[test]
fn damage_is_shown_in_the_neighbour_that_has_it_and_far_down_a_list() {
    let fill = String::from_iter((0..200).map(|n| format!("alloc c v{n}\n")));
    let script =
        format!("cache c 200 debug=FZPU\n{fill}poke v158 -11 1\npoke v158 -9 1\nvalidate c");
    let mut browser = showing(&script, WIDE);
    browser.press("End", false);
    let object = objects(&mut browser, ".objects .damaged");
    assert_eq!(object, "s12.1");
    assert!(browser.text("#story p").contains(&format!("of {object}")));
    assert!(browser.text("#layout .caption").starts_with("s12.1: bytes +"));
}

#[test]
fn a_damaged_free_pointer_is_marked() {
    let mut browser = Browser::start();
    for finder in ["alloc c d", "free a", "validate c"] {
        let script =
            format!("cache c 200 debug=FZPU\nalloc_bulk c a b\nfree b\npoke b 208 1\n{finder}");
        browser.open(&page("pointer", &script), WIDE);
        browser.press("End", false);
        assert_eq!(objects(&mut browser, ".objects .changed"), "s0.1", "{finder}");
        assert_eq!(browser.text("#layout .caption"), "s0.1: bytes +208 to +215 damaged");
        assert_eq!(browser.text("#layout .hit td:first-child"), "free pointer");
    }
}

#[test]
fn every_object_in_a_sheaf_or_a_barn_is_shown() {
    let lesson = read("docs/lessons/8-sheaves.slab");
    let transcript = output_of(xtask().args(["run", "docs/lessons/8-sheaves.slab"]));
    let shown = |list: &str| {
        let sheaves = transcript.lines().find_map(|line| line.strip_prefix(list)).unwrap();
        let sheaves = sheaves.split(' ').map(|sheaf| sheaf.trim_matches(['[', ']']));
        Vec::from_iter(sheaves.map(|objects| objects.replace(',', "\n")))
    };
    let (on_cpu_1, barn) = (shown("=> cpu1 sheaves "), shown("=> node0 barn ").join("\n"));
    let mut browser = showing(&lesson, WIDE);
    browser.slide_to(9);
    let lists = [
        ("[data-cpu='0'] [data-list=main]", &shown("=> cpu0 sheaves ")[0]),
        ("[data-cpu='1'] [data-list=main]", &on_cpu_1[0]),
        ("[data-cpu='1'] [data-list=spare]", &on_cpu_1[1]),
        ("[data-list=barn]", &barn),
    ];
    for (list, expected) in lists {
        assert_eq!(&browser.text(&format!("{list} .object")), expected, "{list}");
    }
    browser.click("[data-list=barn] .object");
    let first = barn.lines().next().unwrap();
    assert!(browser.text("#history h3").starts_with(&format!("Object {first}")));

    let each = |line: fn(usize) -> String| String::from_iter((0..100).map(line));
    let script = "cache c 64 sheaves=16\n".to_owned()
        + &each(|n| format!("alloc c v{n}\n"))
        + &each(|n| format!("free v{n}\n"));
    browser.open(&page("large sheaves", &script), NARROW);
    browser.press("End", false);
    let [mut in_sheaves, mut in_slabs] = [".sheaf .object", ".slab .in-sheaf"]
        .map(|kind| Vec::from_iter(objects(&mut browser, kind).split(' ').map(String::from)));
    in_sheaves.sort();
    in_slabs.sort();
    assert!(in_sheaves.len() > 16, "one sheaf at most is shown");
    assert_eq!(in_sheaves, in_slabs);
    assert_eq!(browser.eval("probe.overflows()"), false);
}

#[test]
fn a_preempted_task_is_compared_with_its_own_cpu() {
    let script = "machine cpus=2\ncache c 64\nalloc c a\npreempt alloc c b\n\
                  cpu 1\nalloc c d\ncpu 0\nalloc c e\ncpu 1\nalloc c f\nresume";
    let mut browser = showing(script, WIDE);
    browser.slide_to(5);
    assert_eq!(browser.text(".call > code"), "CPU 1: alloc c d");
    assert_eq!(browser.text(".verdict"), "= same\n= same");
    browser.slide_to(7);
    assert_eq!(browser.text(".verdict"), "≠ now s0.2\n≠ now 2048");
}

#[test]
fn a_krealloc_shows_the_new_object_and_the_freed_one() {
    let script = "kmalloc j 100\nkmalloc k 100\nkrealloc k 500\nkrealloc k 510";
    let mut browser = showing(script, WIDE);
    browser.slide_to(3);
    let both =
        "it allocates s0.0 of kmalloc-512, copies the contents, and frees s0.1 of kmalloc-128.";
    assert!(browser.text("#story p").contains(both), "{}", browser.text("#story p"));
    assert_eq!(browser.text(".cache-name"), "kmalloc-512\nkmalloc-128");
    assert_eq!(objects(&mut browser, ".objects .changed.live"), "s0.0");
    assert_eq!(objects(&mut browser, ".objects .changed.on-cpu"), "s0.1");
    assert_eq!(browser.text("#history .current b"), "allocated\nfreed");

    browser.slide_to(4);
    assert_eq!(browser.text("#history .current b"), "resized");
    assert!(browser.text("#layout p:last-child").starts_with("1 live: 510 B requested"));

    // The move is a step of the old object's cache too.
    browser.slide_to(2);
    browser.click("#only");
    browser.press("End", false);
    assert_eq!(browser.step(), 3);
}

#[test]
fn every_page_opens_with_a_legend_of_all_that_it_draws() {
    let lessons = ["2-remote-free", "7-debugging", "8-sheaves"];
    let texts = lessons.map(|name| read(&format!("docs/lessons/{name}.slab")));
    let mut browser = Browser::start();
    for text in texts.into_iter().chain([event("kmalloc", "f", 1, Some(8))]) {
        for width in [WIDE, NARROW] {
            browser.open(&page("first", &text), width);
            assert!(browser.sees("#legend") && browser.sees("#legend .damaged"));
        }
        browser.press("End", false);
        browser.click(".objects .object");
        browser.step();
        let unexplained = "[...document.querySelectorAll('.objects .object, .slot .marked')] \
                           .flatMap((it) => [...it.classList]) \
                           .filter((kind) => !document.querySelector(`#legend .${kind}`))";
        assert_eq!(browser.eval(unexplained), json!([]));
    }
}
