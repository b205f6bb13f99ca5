//! What can be known of standard input: when its first list is whole, and whether it is still good.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::input::Document;

/// kubectl does not mark the end of the objects that a watch starts with, so a pause stands for it.
const PAUSE: Duration = Duration::from_millis(250);
/// For input that never pauses.
const LONGEST_FIRST_LIST: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub(super) struct Pipe(watch::Sender<State>);

#[derive(Clone, Copy, Default)]
struct State {
    position: Position,
    is_in_document: bool,
    damaged_documents: u64,
    ended: Option<Instant>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Position {
    #[default]
    Start,
    BetweenPages,
    BetweenDocuments,
}

impl Pipe {
    pub(super) fn begin_document(&self) {
        self.0.send_modify(|state| state.is_in_document = true);
    }

    /// `None` for one that could not be parsed.
    pub(super) fn end_document(&self, document: Option<&Document>) {
        let position = document.and_then(position_after);
        self.0.send_modify(|state| {
            state.is_in_document = false;
            state.position = position.unwrap_or(state.position);
            state.damaged_documents += u64::from(position.is_none());
        });
    }

    pub(super) fn end(&self) {
        self.0.send_modify(|state| state.ended = Some(Instant::now()));
    }

    /// It never resolves if the input ends with nothing, or between the pages of a list.
    pub(super) async fn first_list_read(&self) {
        let (mut state, mut deadline) = (self.0.subscribe(), None);
        loop {
            drop(
                state
                    .wait_for(|it| it.position == Position::BetweenDocuments && !it.is_in_document)
                    .await,
            );
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + LONGEST_FIRST_LIST);
            if Instant::now() >= deadline || timeout(PAUSE, state.changed()).await.is_err() {
                return;
            }
        }
    }

    pub(super) fn check(&self, stale_after: Duration) -> Result<(), String> {
        let State { damaged_documents, ended, .. } = *self.0.borrow();
        match ended.map(|at| at.elapsed()) {
            Some(age) if age > stale_after => Err(format!("it ended {} s ago", age.as_secs())),
            _ if damaged_documents > 0 => Err(format!(
                "{damaged_documents} of its documents could not be parsed or reported a failure, so changes may have been lost"
            )),
            _ => Ok(()),
        }
    }
}

/// `None` for the server's report of a failure. kubectl prints each page of a long list as one watch event.
fn position_after(document: &Document) -> Option<Position> {
    let object = document.value.get("object").unwrap_or(&document.value);
    if document.value["type"] == "ERROR" || object["kind"] == "Status" {
        return None;
    }
    Some(match object["metadata"]["continue"].as_str() {
        Some(token) if !token.is_empty() => Position::BetweenPages,
        _ => Position::BetweenDocuments,
    })
}
