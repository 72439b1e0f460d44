//! Puts the files of `page/` and a recording into one page that needs nothing else.

use base64::prelude::{BASE64_STANDARD, Engine};

const HTML: &str = include_str!("page/index.html");

const STYLE: &str = concat!(
    include_str!("page/page.css"),
    include_str!("page/machine.css"),
    include_str!("page/panels.css"),
);

/// These share one scope, and each uses only those before it.
const SCRIPT: &str = concat!(
    include_str!("page/dom.js"),
    include_str!("page/recording.js"),
    include_str!("page/slab.js"),
    include_str!("page/machine.js"),
    include_str!("page/panels.js"),
    include_str!("page/overview.js"),
    include_str!("page/main.js"),
);

/// All that comes from the user's file is in `recording`, so none of it is ever parsed as HTML.
pub fn assemble(recording: &[u8]) -> String {
    let page = HTML.replace("/*STYLE*/", STYLE).replace("/*SCRIPT*/", SCRIPT);
    page.replace("/*RECORDING*/", &BASE64_STANDARD.encode(recording))
}
