//! The viewer's page in a real browser, against Linux's transcripts and the heap itself.

mod browser;

use lab::replay::Replay;
use serde_json::json;
use slub::inspect::Located;
use slub_tests::read;
use slub_tools::input::Input;
use slub_tools::replay::usual_heap;
use slub_tools::view::{LIMITS, page_of};
use slub_tools::{Installation, Standalone, trace};

use browser::Browser;

const WIDE: u32 = 1400;
const NARROW: u32 = 380;

fn page(title: &str, text: &str) -> String {
    page_of(title, Input::new(title, text.as_bytes(), LIMITS).unwrap()).unwrap()
}

/// A line of `show` as `probe.lists` gives it: without counts, and with free lists sorted.
fn as_drawn(line: &str) -> String {
    let words = line.split(' ').filter(|word| !word.contains('='));
    let words = words.map(|word| {
        let Some((slab, list)) = word.trim_end_matches(']').split_once('[') else {
            return word.to_owned();
        };
        let runs = list.split_terminator(',').map(|run| run.split_once('-').unwrap_or((run, run)));
        let number = |digits: &str| digits.parse::<usize>().unwrap();
        let mut free = Vec::from_iter(runs.flat_map(|(first, last)| number(first)..=number(last)));
        free.sort_unstable();
        format!("{slab}{}", json!(free))
    });
    Vec::from_iter(words).join(" ")
}

#[test]
fn the_picture_is_what_linux_showed_going_either_way() {
    let mut browser = Browser::start();
    for name in ["remote-free", "partial-lists", "numa", "bulk"] {
        let text = read(&format!("tests/transcripts/{name}.slab"));
        let mut steps: Vec<Vec<String>> = Vec::new();
        for line in text.lines() {
            match line.split(' ').next() {
                Some("=>") => steps.last_mut().unwrap().push(as_drawn(line)),
                Some("" | "#" | "cpu") => {}
                _ => steps.push(Vec::new()),
            }
        }
        let shows = Vec::from_iter((1..).zip(steps).filter(|(_, lists)| !lists.is_empty()));
        assert!(!shows.is_empty());
        browser.open(&page(name, &text), WIDE);
        for (step, lists) in shows.iter().chain(shows.iter().rev()) {
            browser.eval(&format!("probe.slideTo({step})"));
            assert_eq!(browser.eval("probe.lists()"), json!(lists), "{name}, step {step}");
        }
    }
}

#[test]
fn keys_and_clicks_walk_through_the_race() {
    let mut browser = Browser::start();
    browser.open(&page("race", &read("lessons/5-tid-race.slab")), NARROW);
    for call in ["alloc cred first", "preempt alloc cred mine", "resume"] {
        browser.press("ArrowRight", true);
        assert_eq!(browser.text(".call > code"), format!("CPU 0: {call}"));
    }
    assert!(browser.text("#story p").contains("The head is s0.1 again"));
    browser.press("ArrowLeft", false);
    assert_eq!(browser.text(".verdict"), "= same\n≠ now 4096\nis live now");
    assert_eq!(browser.text(".objects .changed"), "1");
    assert_eq!(browser.eval("probe.overflows()"), false);

    browser.press("End", false);
    browser.eval("probe.click('.objects .object:nth-child(2)')");
    let history = "allocated on CPU 0 as a\nfreed on CPU 0 as a\nreused on CPU 0 as mine";
    assert_eq!(browser.text("#history li > span"), history);
    browser.eval("probe.click('#history li .link')");
    assert_eq!(browser.text(".call > code"), "CPU 0: alloc cred a");
}

#[test]
fn one_cache_can_be_followed_alone_to_its_last_slab() {
    let mut script = "cache a 8192\ncache b 64\nalloc b x\n".to_owned();
    script += &format!("alloc_bulk a{}\nfree x\nshrink a\n", " v".repeat(50));
    let mut browser = Browser::start();
    browser.open(&page("two", &script), WIDE);
    browser.eval("probe.click('#only')");
    browser.press("ArrowRight", false);
    browser.press("ArrowRight", false);
    assert_eq!(browser.text(".call > code"), "CPU 0: shrink a");
    assert_eq!(browser.text("[data-list=full] .more"), "and 4 more");
    browser.eval("probe.click('[data-list=full] .more')");
    assert_eq!(browser.text("[data-list=full] .slab b").lines().count(), 12);
}

#[test]
fn names_stay_text() {
    let name = "</script><img/src>`<!--&amp;007\"'";
    let script = format!("# {name}\ncache {name} 4096\nalloc {name} {name}\n");
    let trace = format!(
        "a-1 [000] ..... 1.0: kmalloc: call_site={name} ptr=ffff888001000000 bytes_req=8 \
         bytes_alloc=8 gfp_flags=GFP_KERNEL node=-1 accounted=false\n"
    );
    let in_script = ["#cache", "#listing", ".object.live", "#layout h3"];
    let mut browser = Browser::start();
    for (text, places) in [(script, &in_script[..]), (trace, &[])] {
        browser.open(&page(name, &text), NARROW);
        browser.press("End", false);
        for place in places.iter().chain(&["title", "h1", ".call", "#history li"]) {
            assert!(browser.text(place).contains(name), "{place}: {}", browser.text(place));
        }
        assert_eq!(browser.eval("document.images.length"), 0);
        assert_eq!(browser.eval("probe.overflows()"), false);
    }
}

#[test]
fn seeking_in_a_trace_shows_the_heap_as_it_was() {
    let forks = || Standalone.default_trace(LIMITS).unwrap();
    let mut browser = Browser::start();
    browser.open(&page_of("forks", forks()).unwrap(), WIDE);
    assert_eq!(browser.text(".waste tr").lines().count(), 6);

    let trace = trace::read(forks()).unwrap();
    let heap = usual_heap(&trace).unwrap();
    let replay = Replay::new(&heap, &trace).unwrap();
    let mut seen = Vec::new();
    for (step, done) in (1..).zip(replay.in_order(heap.platform())) {
        if (step % 4096 < 2 || step % 1500 == 0)
            && let Some(Located::Slab(cache)) = heap.locate(done.unwrap().address)
        {
            let tids = Vec::from_iter(cache.cpus().map(|cpu| cpu.tid().to_string()));
            seen.push((step, tids.join("\n"), cache.live_objects()));
        }
    }
    assert!(seen.len() > 10);
    for (step, tids, live) in seen.into_iter().rev() {
        browser.eval(&format!("probe.slideTo({step})"));
        assert_eq!(browser.text(".tid code"), tids, "step {step}");
        let totals = browser.text("#layout p:last-child").replace(',', "");
        assert!(totals.starts_with(&format!("{live} live")), "step {step}: {totals}");
    }
}
