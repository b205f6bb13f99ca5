//! At least once: each event's call waits while one task sees its message into the stream.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::outlet::Outlet;
use super::pump::{Parcel, Pump};
use crate::nats::codec::Encoder;
use crate::nats::connection::Closed;
use crate::nats::streams::StreamConfig;
use crate::{ConsumerBuilder, Error, Event, Subscription};

pub(super) fn register<T: Event>(
    consumer: ConsumerBuilder<T>,
    outlet: Outlet,
    codec: Arc<dyn Encoder<T>>,
    stream: StreamConfig,
) -> Result<Subscription, Error> {
    let outlet = Arc::new(outlet);
    let (output, parcels) = mpsc::unbounded_channel();
    let (alive, handler_gone) = oneshot::channel::<()>();
    let pump = Pump::new(Arc::clone(&outlet), stream);
    outlet.lifecycle.spawn(async move {
        tokio::select! {
            biased;
            _ = handler_gone => {}
            _ = pump.run(parcels) => {}
        }
    });

    // The bus calls this in its queue's order, so the hand-over must not wait for the future.
    consumer.concurrency(outlet.window).handle_async(move |event| {
        let _alive = &alive;
        let handed_over = outlet.encode(&*codec, &event).map(|(headers, payload)| {
            let (parcel, verdict) = Parcel::new(headers, payload);
            // With the pump gone, the dropped parcel tells the call.
            let _ = output.send(parcel);
            verdict
        });
        let outlet = Arc::clone(&outlet);
        async move {
            let stored = handed_over?.await.unwrap_or_else(|_| Err(Closed.into()));
            stored.map_err(|error| outlet.give_up(error))
        }
    })
}
