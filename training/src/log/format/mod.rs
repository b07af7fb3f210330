//! The text formats, and their detection. A new format is one file and one line in `candidates`.

mod combined;
mod json;
mod movielens;
mod native;
mod research;
mod squid;
mod table;
mod template;
mod words;

use anyhow::{Result, bail, ensure};

pub use template::Template;

use super::{Input, Skip, record::Record, time::TimeParser};

pub trait Format {
    fn name(&self) -> &'static str;

    /// Whether its objects are HTTP responses, which have heads. A research trace has only bodies.
    fn is_of_responses(&self) -> bool {
        true
    }

    /// Fills `record` from a line that is not blank. [`Skip::Unreadable`] says that the line is
    /// not in this format.
    fn parse(&mut self, line: &str, record: &mut Record) -> Result<(), Skip>;

    /// Whether nothing but their order says what the columns are.
    fn is_a_guess(&self) -> bool {
        false
    }

    /// How many complete fields a line has.
    fn width(&mut self, line: &str) -> usize {
        words::split(line)
            .filter(|word| words::is_closed(word))
            .count()
    }
}

/// Where two formats read a file equally well, the earlier wins.
fn candidates(input: &Input) -> Vec<Box<dyn Format>> {
    let times = || TimeParser::new(input.time_format.clone());
    if let Some(template) = &input.log_format {
        return vec![Box::new(template.bind(&input.fields, times()))];
    }
    let mut formats: Vec<Box<dyn Format>> = vec![
        Box::new(native::Native),
        Box::new(combined::Combined(times())),
        Box::new(squid::Squid(times())),
        Box::new(movielens::MovieLens),
    ];
    formats.extend(
        table::Table::candidates(&input.fields, &times()).map(|table| Box::new(table) as _),
    );
    formats.push(Box::new(json::Json::new(&input.fields, times())));
    formats.push(Box::new(research::Research));
    formats
}

/// An array on one line, or objects that are spread over several.
fn is_json_document(head: &[(u64, String)]) -> bool {
    head.iter()
        .take(2)
        .any(|(_, line)| line.trim() == "{" || line.starts_with("[{") && line.ends_with(']'))
}

/// The format that reads the most of a file's first lines.
pub fn detect(head: &[(u64, String)], input: &Input) -> Result<Box<dyn Format>> {
    ensure!(
        !is_json_document(head),
        "this is one JSON document, and a log has one object a line; pipe it through jq -c '.[]' \
         (for an array) or jq -c . to --log -"
    );
    let mut record = Record::default();
    let mut score = |format: &mut Box<dyn Format>| -> usize {
        let points = |(_, line): &(u64, String)| match format.parse(line, &mut record) {
            Err(Skip::Unreadable) => 0,
            Err(Skip::NoTime | Skip::NoUrl | Skip::NoSize) => 1,
            // A header outweighs a data line, so that its table wins over a format without one.
            Err(Skip::Header) => 3,
            _ if format.is_a_guess() => 1,
            _ => 2,
        };
        head.iter().map(points).sum()
    };
    let scores: Vec<_> = candidates(input).iter_mut().map(&mut score).collect();
    // Fresh ones, since the trial has left them with the last header that they saw.
    let best = candidates(input)
        .into_iter()
        .zip(scores)
        .rev()
        .max_by_key(|&(_, score)| score);
    if let Some((format, _)) = best.filter(|&(_, score)| score * 4 >= head.len()) {
        return Ok(format);
    }
    let (number, line) = head
        .iter()
        .find(|(_, line)| !line.starts_with('#'))
        .unwrap_or(&head[0]);
    let start = &line[..line.floor_char_boundary(120)];
    if input.log_format.is_some() {
        bail!("the lines do not match --log-format. Line {number} starts {start:?}");
    }
    bail!(
        "unknown log format. Line {number} starts {start:?}. Describe the lines with --log-format \
         (an nginx log_format string), or name their fields with --field"
    )
}
