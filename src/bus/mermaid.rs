//! Draws a snapshot as a Mermaid flowchart.

use std::collections::HashMap;
use std::fmt::{self, Write};

use super::snapshot::{LaneKind, QueueSnapshot, Snapshot};

impl Snapshot {
    /// A Mermaid flowchart: a box for each lane, arrows from topics to their consumers, and dotted
    /// arrows from handlers and tickers to the topics that they publish to. Any name stays text.
    pub fn to_mermaid(&self) -> String {
        Flowchart(self).to_string()
    }
}

struct Flowchart<'a>(&'a Snapshot);

impl fmt::Display for Flowchart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Nodes are numbered, so that no name can be taken for syntax.
        let numbers: HashMap<_, _> =
            self.0.topics().map(|topic| &topic.name).zip(0_usize..).collect();
        let mut publishing = Vec::new();

        writeln!(f, "flowchart LR")?;
        for (l, lane) in self.0.lanes.iter().enumerate() {
            let kind = match lane.kind {
                LaneKind::Blocking => "blocking",
                LaneKind::Concurrent => "concurrent",
            };
            writeln!(f, "  subgraph l{l}[\"{} ({kind}{})\"]", Text(&lane.name), Fill(lane.queue))?;
            for topic in &lane.topics {
                let t = numbers[&topic.name];
                writeln!(
                    f,
                    "    t{t}([\"{}<br/>{} published\"])",
                    Text(&topic.name),
                    topic.published
                )?;
                for (c, consumer) in topic.consumers.iter().enumerate() {
                    let (name, fill) = (Text(&consumer.name), Fill(consumer.queue));
                    let (done, failed) = (consumer.counts.total(), consumer.counts.failed());
                    writeln!(
                        f,
                        "    t{t} --> t{t}c{c}[\"{name}<br/>{done} done, {failed} failed{fill}\"]"
                    )?;
                    publishing
                        .extend(consumer.publishes_to.iter().map(|to| (format!("t{t}c{c}"), to)));
                }
            }
            writeln!(f, "  end")?;
        }
        for (k, ticker) in self.0.tickers.iter().enumerate() {
            writeln!(f, "  k{k}{{{{\"{}\"}}}}", Text(&ticker.name))?;
            publishing.extend(ticker.topic.iter().map(|to| (format!("k{k}"), to)));
        }
        for (from, to) in publishing {
            if let Some(to) = numbers.get(to) {
                writeln!(f, "  {from} -.-> t{to}")?;
            }
        }
        Ok(())
    }
}

struct Fill(Option<QueueSnapshot>);

impl fmt::Display for Fill {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            None => Ok(()),
            Some(QueueSnapshot { depth, capacity: usize::MAX, .. }) => {
                write!(f, ", {depth} waiting")
            }
            Some(QueueSnapshot { depth, capacity, .. }) => {
                write!(f, ", {depth} of {capacity} waiting")
            }
        }
    }
}

/// A name as entity codes, but for characters that neither Mermaid, Markdown nor HTML reads.
struct Text<'a>(&'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            _ if c.is_alphanumeric() => f.write_char(c),
            ' ' | '-' | '/' => f.write_char(c),
            _ => write!(f, "#{};", u32::from(c)),
        })
    }
}
