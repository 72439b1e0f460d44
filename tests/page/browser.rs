//! Headless Chromium, driven by the DevTools protocol over a pair of pipes.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{env, fs, thread};

use serde_json::{Value, json};
use slub_tools::debian::{self, Dependencies};
use tempfile::TempDir;

const PROGRAMS: [&str; 4] =
    ["chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"];

const FLAGS: [&str; 10] = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
];

const KEYS: [(&str, u8); 9] = [
    ("Tab", 9),
    ("Enter", 13),
    ("Escape", 27),
    ("End", 35),
    ("Home", 36),
    ("ArrowLeft", 37),
    ("ArrowUp", 38),
    ("ArrowRight", 39),
    ("ArrowDown", 40),
];

/// Only a browser that has hung takes this long to answer.
const PATIENCE: Duration = Duration::from_secs(180);

pub struct Browser {
    process: Child,
    messages: Receiver<Value>,
    last_id: u64,
    session: Option<Value>,
    folder: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = chromium(folder.path());
        command.args(FLAGS).arg(format!("--user-data-dir={}/profile", folder.path().display()));
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        command.stderr(fs::File::create(folder.path().join("log")).unwrap());
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (sender, messages) = mpsc::channel();
        let output = BufReader::new(process.stdout.take().unwrap());
        thread::spawn(move || {
            let mut messages = output.split(0).map_while(Result::ok);
            messages.try_for_each(|bytes| sender.send(serde_json::from_slice(&bytes).ok()?).ok())
        });
        Self { process, messages, last_id: 0, session: None, folder }
    }

    /// Shows `page` in a new tab that is `width` pixels wide, with `probe.js` to look at it.
    pub fn open(&mut self, page: &str, width: u32) {
        let file = self.folder.path().join(format!("{}.html", self.last_id));
        fs::write(&file, page).unwrap();
        self.open_address(&format!("file://{}", file.display()), width);
    }

    /// The same for a page that was opened before.
    pub fn open_address(&mut self, address: &str, width: u32) {
        self.session = None;
        let tab = self.call("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        self.session = Some(self.call("Target.attachToTarget", attach)["sessionId"].take());
        let screen =
            json!({"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", screen);
        self.call("Page.enable", json!({}));
        let probe = json!({"source": include_str!("probe.js")});
        self.call("Page.addScriptToEvaluateOnNewDocument", probe);
        self.call("Page.navigate", json!({"url": address}));
        while self.eval("typeof probe") != "object" {}
        self.eval("probe.ready()");
    }

    /// The value of `expression`. It panics if that throws.
    pub fn eval(&mut self, expression: &str) -> Value {
        let request =
            json!({"expression": expression, "awaitPromise": true, "returnByValue": true});
        let mut answer = self.call("Runtime.evaluate", request);
        assert!(answer["exceptionDetails"].is_null(), "{expression}: {answer:#}");
        answer["result"]["value"].take()
    }

    /// The text of what `selector` finds, once the page has been drawn.
    pub fn text(&mut self, selector: &str) -> String {
        self.eval(&format!("probe.text({})", json!(selector))).as_str().unwrap().to_owned()
    }

    /// The step that is shown, counted from one.
    pub fn step(&mut self) -> u64 {
        self.eval("probe.step()").as_u64().unwrap()
    }

    pub fn slide_to(&mut self, step: u64) {
        self.eval(&format!("probe.slideTo({step})"));
    }

    /// Whether all of what `selector` finds first is on the screen, with nothing over it.
    pub fn sees(&mut self, selector: &str) -> bool {
        self.eval(&format!("probe.sees({})", json!(selector))) == true
    }

    /// Scrolls to what `selector` finds first, and clicks it with the mouse.
    pub fn click(&mut self, selector: &str) {
        let mut event = self.eval(&format!("probe.aim({})", json!(selector)));
        (event["button"], event["clickCount"]) = (json!("left"), json!(1));
        for kind in ["mousePressed", "mouseReleased"] {
            event["type"] = json!(kind);
            self.call("Input.dispatchMouseEvent", event.clone());
        }
    }

    /// Presses a key, with all that the browser itself then does.
    pub fn press(&mut self, key: &str, shift: bool) {
        let (_, code) = KEYS.into_iter().find(|&(name, _)| name == key).unwrap();
        let text = if key == "Enter" { "\r" } else { "" };
        for kind in ["keyDown", "keyUp"] {
            let event = json!({
                "type": kind,
                "key": key,
                "windowsVirtualKeyCode": code,
                "text": text,
                "modifiers": u8::from(shift) << 3,
            });
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    /// Types `text` over what the focused field holds.
    pub fn type_over(&mut self, text: &str) {
        self.eval("document.activeElement.select()");
        self.call("Input.insertText", json!({"text": text}));
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut request = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        let input = self.process.stdin.as_mut().unwrap();
        input.write_all(format!("{request}\0").as_bytes()).expect("Chromium is running");
        loop {
            let mut message = self.messages.recv_timeout(PATIENCE).expect("Chromium answers");
            if message["id"] == self.last_id {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
        }
    }
}

impl Drop for Browser {
    /// Chromium leaves when its pipe closes. It is killed only if it does not.
    fn drop(&mut self) {
        drop(self.process.stdin.take());
        while self.messages.recv_timeout(Duration::from_secs(5)).is_ok() {}
        _ = self.process.kill();
        _ = self.process.wait();
        // The test harness shows this only for a test that fails.
        eprint!("{}", fs::read_to_string(self.folder.path().join("log")).unwrap_or_default());
    }
}

/// Chromium from `PATH`, or else Debian's, unpacked. It wants the pipes as descriptors 3 and 4.
fn chromium(folder: &Path) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >&2"#]);
    if let Some(program) = PROGRAMS.into_iter().find_map(|name| which::which(name).ok()) {
        command.arg(program);
        return command;
    }
    let root = debian::unpack(target_dir(), PROGRAMS[0], Dependencies::Missing)
        .expect("the test needs Chromium");
    let triplet = format!("{}-linux-gnu", env::consts::ARCH);
    let [usr_lib, lib] = ["usr/lib", "lib"].map(|folder| root.join(folder).join(&triplet));
    let libraries = [usr_lib.join("pulseaudio"), usr_lib, lib];
    let fonts = folder.join("fonts.conf");
    let places =
        format!("<dir>/usr/share/fonts</dir><dir>{}/usr/share/fonts</dir>", root.display());
    let cache = format!("<cachedir>{}</cachedir>", folder.display());
    fs::write(&fonts, format!("<fontconfig>{places}{cache}</fontconfig>")).unwrap();
    command.arg(root.join("usr/lib/chromium").join(PROGRAMS[0]));
    command.env("LD_LIBRARY_PATH", env::join_paths(libraries).unwrap());
    command.env("FONTCONFIG_FILE", fonts);
    command
}

fn target_dir() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR")).parent().expect("it is a folder of `target`")
}
