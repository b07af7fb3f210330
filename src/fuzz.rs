//! Seeded fuzzing for the unit tests and, by its path, for those of the real binary.
//!
//! A test makes a fixed number of rounds. `FUZZ_ROUNDS` sets another, `FUZZ_SECONDS` has it go on for that long
//! instead, and `FUZZ_SEED` picks the first round's seed.

use std::time::{Duration, Instant};

use fastrand::Rng;

fn setting(name: &str) -> Option<u64> {
    Some(std::env::var(name).ok()?.parse().expect(name))
}

/// Calls `round` with one generator after another, and names the seed of one that fails.
pub fn run(rounds: u64, mut round: impl FnMut(&mut Rng)) {
    struct Running(u64);
    impl Drop for Running {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("FUZZ_SEED={} repeats the round that failed", self.0);
            }
        }
    }
    let first = setting("FUZZ_SEED").unwrap_or(0);
    let rounds = setting("FUZZ_ROUNDS").unwrap_or(rounds);
    let deadline =
        setting("FUZZ_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let mut done = 0;
    while deadline.map_or(done < rounds, |deadline| Instant::now() < deadline) {
        let running = Running(first + done);
        round(&mut Rng::with_seed(running.0));
        done += 1;
    }
    println!("{done} rounds");
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Makes up to `most` changes: bytes and `words` put in, and runs cut out or repeated.
pub fn mutate(rng: &mut Rng, text: &mut Vec<u8>, words: &[&str], most: usize) {
    for _ in 0..rng.usize(..=most) {
        let start = rng.usize(..=text.len());
        let end = text.len().min(start + rng.usize(..4) * rng.usize(..4));
        let new = match rng.u8(..8) {
            0 => vec![rng.u8(..)],
            1 => Vec::new(),
            2 => text[start..end].repeat(2),
            3 => text[start..end].to_ascii_uppercase(),
            _ => pick(rng, words).into(),
        };
        text.splice(start..end, new);
    }
}

/// What HTTP/1 framing is made of, and what has fooled its parsers.
pub const FRAMING_WORDS: [&str; 30] = [
    "\r\n",
    "\n",
    "\r",
    "\r\n\r\n",
    "\r\n ",
    " ",
    "\t",
    "\0",
    "\x0b",
    ":",
    ",",
    ";",
    ";a=\"\r\n\"",
    "0",
    "1",
    "5",
    "a",
    "+",
    "-",
    "0x",
    "ffffffffffffffff",
    "18446744073709551621",
    "chunked",
    "identity",
    "HTTP/1.0",
    "Content-Length: 5\r\n",
    "Transfer-Encoding: chunked\r\n",
    "Transfer_Encoding: chunked\r\n",
    "Connection: Content-Length\r\n",
    "0\r\n\r\n",
];

/// A valid message with this start of a head. Its body looks like framing, or like another request.
pub fn message(rng: &mut Rng, opening: &str) -> Vec<u8> {
    let bodies = [
        "",
        "hello",
        "0\r\n\r\n",
        "GET /inner HTTP/1.1\r\nHost: a\r\n\r\n",
    ];
    let body = pick(rng, &bodies);
    let framed = match rng.u8(..3) {
        0 => format!("Content-Length: {}\r\n\r\n{body}", body.len()),
        1 if body.is_empty() => "Content-Length: 0\r\n\r\n".to_owned(),
        _ => {
            let (first, second) = body.split_at(rng.usize(..=body.len()));
            let extension = pick(rng, &["", "", ";a=b"]);
            let chunk = |data: &str| match data.len() {
                0 => String::new(),
                length => format!("{length:x}{extension}\r\n{data}\r\n"),
            };
            let trailer = pick(rng, &["", "", "A: b\r\n"]);
            format!(
                "Transfer-Encoding: chunked\r\n\r\n{}{}0\r\n{trailer}\r\n",
                chunk(first),
                chunk(second)
            )
        }
    };
    format!("{opening}\r\n{framed}").into_bytes()
}
