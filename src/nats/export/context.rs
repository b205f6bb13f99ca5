//! What every kind of running export has.

use std::sync::Arc;

use async_nats::{HeaderMap, Subject};
use bytes::Bytes;

use crate::HandlerError;
use crate::nats::codec::{self, Encoder};
use crate::nats::connection::Connection;
use crate::nats::error::BoxError;
use crate::nats::lifecycle::Lifecycle;
use crate::nats::log::Log;
use crate::nats::metrics::ExportMetrics;
use crate::nats::wire::Origin;

pub(super) struct ExportContext {
    pub(super) connection: Arc<Connection>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) subject: Subject,
    pub(super) window: usize,
    pub(super) id_prefix: String,
    /// Only if the bridge could hear its own messages, and they have no ID: a header is slow.
    pub(super) origin: Option<Origin>,
    pub(super) metrics: ExportMetrics,
    pub(super) log: Log,
}

impl ExportContext {
    /// The headers and the payload of a value's message.
    #[inline]
    pub(super) fn encode<T: 'static>(
        &self,
        codec: &dyn Encoder<T>,
        value: &T,
    ) -> Result<(HeaderMap, Bytes), HandlerError> {
        let cannot = |error| self.give_up(format!("cannot encode the event: {error}"));
        let payload = codec::encode(codec, value).map_err(cannot)?;
        let mut headers = HeaderMap::new();
        codec::write_headers(codec, value, &mut headers).map_err(cannot)?;
        if let Some(origin) = &self.origin {
            origin.mark(&mut headers);
        }
        Ok((headers, payload))
    }

    /// Counts a failure that no retry would cure. The bus reports it.
    pub(super) fn give_up(&self, error: impl Into<BoxError>) -> HandlerError {
        self.metrics.failed.inc();
        HandlerError::permanent(error)
    }
}
