//! Certificates, in the snapshot.

use serde_json::{Value, json};

use super::json::unix_time;
use crate::certs::{Certificate, Refresher, StatusSource};

#[derive(Debug, Default)]
pub(super) struct Certificates(Vec<StatusSource>);

impl Certificates {
    pub(super) fn add(&mut self, refresher: &Refresher) {
        self.0.push(refresher.status_source());
    }

    pub(super) fn to_json(&self) -> Value {
        let statuses = self.0.iter().filter_map(StatusSource::read);
        Value::from_iter(statuses.map(|status| {
            let certificate = status.certificate.as_ref();
            json!({
                "name": status.name,
                "names": certificate.map(Certificate::names).unwrap_or_default(),
                "chain_expiry_timestamp_seconds": certificate.map(|it| unix_time(it.chain_not_after())),
                "next_renewal_timestamp_seconds": status.next_renewal.map(unix_time),
                "last_error": status.last_error.map(|error| error.to_string()),
            })
        }))
    }
}
