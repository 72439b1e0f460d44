use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::*;

const LIMITS: Limits = Limits { line: 100, total: 1 << 20 };

fn read(bytes: &[u8]) -> Result<String, String> {
    Input::new("in", bytes, LIMITS).and_then(Input::into_string).map_err(|e| format!("{e:#}"))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// In both byte orders.
fn utf16(text: &str) -> [Vec<u8>; 2] {
    [u16::to_le_bytes, u16::to_be_bytes].map(|order| text.encode_utf16().flat_map(order).collect())
}

#[test]
fn every_encoding_and_line_ending_reads_alike() {
    // Long enough that a buffer ends between the halves of a surrogate pair.
    let text = "a crab: 🦀 é\n".repeat(9000);
    for ending in ["\n", "\r\n", "\r"] {
        let plain = text.replace('\n', ending);
        let marked = format!("\u{feff}{plain}");
        let [little, big] = utf16(&marked);
        for bytes in [plain.into_bytes(), marked.into_bytes(), little, big] {
            assert!(read(&bytes).unwrap() == text, "{:?} {ending:?}", &bytes[..2]);
            assert!(read(&gzip(&bytes)).unwrap() == text, "gzipped {:?} {ending:?}", &bytes[..2]);
        }
    }
}

#[test]
fn utf16_without_a_mark_and_utf32_are_refused_with_the_cure() {
    let utf32 = [u32::to_le_bytes, u32::to_be_bytes]
        .map(|order| Vec::from_iter("\u{feff}show\n".chars().flat_map(|it| order(it.into()))));
    for bytes in [utf16("show\n"), utf16("\nshow\n"), utf32].concat() {
        assert!(read(&bytes).unwrap_err().contains("`iconv -f"), "{bytes:?}");
    }
}

#[test]
fn joined_files_read_as_one() {
    let part = gzip("\u{feff}a\n".as_bytes());
    assert_eq!(read(&part.repeat(2)).unwrap(), "a\na\n");
}

#[test]
fn invalid_utf8_is_replaced() {
    assert_eq!(read(b"caf\xe9\n").unwrap(), "caf\u{fffd}\n");
}

#[test]
fn a_last_line_says_whether_it_ended() {
    let mut input = Input::new("in", &b"a\nb"[..], LIMITS).unwrap();
    assert!(input.next_line().unwrap().unwrap().ended);
    let last = input.next_line().unwrap().unwrap();
    assert_eq!((last.number, &*last.text, last.ended), (2, "b", false));
    assert!(input.next_line().unwrap().is_none());
}

#[test]
fn a_truncated_gzip_stream_gives_its_lines_and_says_so() {
    for lines in [3, 3000] {
        let packed = gzip("line\n".repeat(lines).as_bytes());
        let cut = &packed[..packed.len() - 4];
        let mut input = Input::new("in", cut, LIMITS).unwrap();
        let count = std::iter::from_fn(|| input.next_line().unwrap().map(drop)).count();
        assert_eq!((count, input.truncated()), (lines, true));
        assert!(read(cut).unwrap_err().contains("cut short"));
    }
}

#[test]
fn endless_input_is_refused_at_a_limit() {
    let endless = |byte| Input::new("in", io::repeat(byte), LIMITS).unwrap().into_string();
    assert!(endless(b'x').unwrap_err().to_string().contains("in:1: the line is longer"));
    assert!(endless(b'\n').unwrap_err().to_string().contains("limit of 1 MiB"));
    assert!(read(&[&[b'x'; 100][..], b"\r\n"].concat()).is_ok());
    assert!(read(&[&[b'x'; 101][..], b"\n"].concat()).is_err());
}

#[test]
fn a_binary_recording_is_refused_with_the_cure() {
    assert!(read(b"PERFILE2\x68\0").unwrap_err().contains("`perf script`"));
    assert!(read(&gzip(b"\x17\x08\x44tracing6")).unwrap_err().contains("`trace-cmd report`"));
}

#[test]
fn a_missing_file_is_named_without_its_control_characters() {
    let error = Input::open(Path::new("no\x1b[2Jfile"), LIMITS).err().unwrap();
    assert_eq!(error.to_string(), r"cannot open no\u{1b}[2Jfile");
}
