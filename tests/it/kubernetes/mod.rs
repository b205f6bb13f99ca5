//! The feature `kubernetes`, against answers that no healthy server gives, in paused time.

mod mock;
mod secrecy;
mod watches;

use lanebus::kubernetes::WatchEvent;

pub(crate) fn describe<K>(event: WatchEvent<K>) -> Option<String> {
    Some(match event {
        WatchEvent::Upsert(key, _) => format!("+{key}"),
        WatchEvent::Remove(key) => format!("-{key}"),
        WatchEvent::ResyncStarted => "started".to_owned(),
        WatchEvent::ResyncFinished => "finished".to_owned(),
        other => panic!("{other:?}"),
    })
}

/// A client that gets no answer.
pub(crate) fn silent_client() -> lanebus::kubernetes::kube::Client {
    mock::Mock::new(|_, _| mock::Answer::Silence).client()
}
