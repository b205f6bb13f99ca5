//! Trace context, which a codec carries in headers.

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Arc, Mutex};

use lanebus::nats::async_nats::HeaderMap;
use lanebus::nats::{Decoder, Encoder, Export, Import, Json};
use lanebus::{Bus, Lane};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::span::Id;
use tracing::{Dispatch, Instrument, Span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::Registry;

use super::rig::*;
use super::server::{STREAM, Server};

/// Stands in for a tracing library: a span has the trace of the one that it follows from.
#[derive(Clone, Default)]
struct Traces(Arc<Mutex<HashMap<Id, String>>>);

impl Traces {
    fn begin(&self, traceparent: &str) -> Span {
        let span = tracing::info_span!("begun");
        self.0.lock().unwrap().insert(span.id().unwrap(), traceparent.into());
        span
    }

    fn current(&self) -> Option<String> {
        self.0.lock().unwrap().get(&Span::current().id()?).cloned()
    }
}

impl Layer<Registry> for Traces {
    fn on_follows_from(&self, span: &Id, follows: &Id, _: Context<'_, Registry>) {
        let mut traces = self.0.lock().unwrap();
        if let Some(trace) = traces.get(follows).cloned() {
            traces.insert(span.clone(), trace);
        }
    }

    fn on_close(&self, span: Id, _: Context<'_, Registry>) {
        self.0.lock().unwrap().remove(&span);
    }
}

impl<T: Serialize> Encoder<T> for Traces {
    fn encode(&self, value: &T) -> Result<Vec<u8>, Box<dyn Error + Send + Sync>> {
        Json::default().encode(value)
    }

    fn write_headers(&self, _: &T, headers: &mut HeaderMap) {
        if let Some(traceparent) = self.current() {
            headers.insert("traceparent", traceparent);
        }
    }
}

impl<T: DeserializeOwned> Decoder<T> for Traces {
    fn decode(&self, payload: &[u8]) -> Result<T, Box<dyn Error + Send + Sync>> {
        Json::default().decode(payload)
    }

    fn span_from_headers(&self, headers: &HeaderMap) -> Span {
        headers.get("traceparent").map_or_else(Span::none, |value| self.begin(value.as_str()))
    }
}

fn traced_bus() -> Bus {
    let lane = Lane::concurrent("traced").traced().topic(&NUMBERS).topic(&LENGTHS);
    Bus::builder().lane(lane).build().unwrap()
}

/// Every third event has none.
fn traceparent(number: u32) -> Option<String> {
    (!number.is_multiple_of(3)).then(|| format!("00-{number:032x}-{number:016x}-01"))
}

// On one thread, so that every task has the test's subscriber.
#[tokio::test]
#[ignore = "needs nats-server"]
async fn each_event_and_request_is_handled_in_its_publishers_trace() {
    let traces = Traces::default();
    // With only one, `tracing` would ask whichever thread first reaches a span whether it is wanted.
    let _second = Dispatch::new(Registry::default());
    let _subscriber = tracing::subscriber::set_default(Registry::default().with(traces.clone()));
    let server = Server::start().await;
    server.stream(|_| ()).await;

    for (subject, stream) in [("core", None), (SUBJECT, Some(STREAM))] {
        let (far, (tell, mut told)) = (traced_bus(), tokio::sync::mpsc::unbounded_channel());
        let (seen, tell_too, seen_too) = (traces.clone(), tell.clone(), traces.clone());
        let on_event = move |_| std::future::ready(tell.send(seen.current()).map_err(Into::into));
        far.consumer(&NUMBERS, "reader").handle_async(on_event).unwrap();
        let on_request = move |request: lanebus::Request<String, usize>| {
            request.reply(0);
            std::future::ready(tell_too.send(seen_too.current()).map_err(Into::into))
        };
        far.consumer(&LENGTHS, "responder").handle_async(on_request).unwrap();

        let mut import = Import::with_codec(&NUMBERS, subject, traces.clone());
        let mut export = Export::with_codec(&NUMBERS, subject, traces.clone());
        if let Some(stream) = stream {
            (import, export) = (import.jetstream(stream, "reader"), export.jetstream(stream));
        }
        let far = Node::start(far, server.client().await, |b| {
            b.import(import).import(Import::requests_with_codec(&LENGTHS, "ask", traces.clone()))
        })
        .await;
        let near = Node::start(traced_bus(), server.client().await, |b| {
            b.export(export).export(Export::requests_with_codec(&LENGTHS, "ask", traces.clone()))
        })
        .await;

        let span = |number| traceparent(number).map_or_else(Span::none, |it| traces.begin(&it));
        for number in 0..30 {
            near.publish(&NUMBERS, [number]).instrument(span(number)).await;
        }
        for number in 0..30 {
            assert_eq!(soon(told.recv()).await.unwrap(), traceparent(number), "{subject}");
        }
        let asker = near.bus.publisher(&LENGTHS).unwrap();
        asker.request(String::new(), LIMIT).instrument(span(31)).await.unwrap();
        assert_eq!(soon(told.recv()).await.unwrap(), traceparent(31));
        near.stop_cleanly().await;
        far.stop_cleanly().await;
    }
}

/// Writes each event as a header's name, and panics at what it reads.
struct Unruly;

impl Encoder<String> for Unruly {
    fn encode(&self, name: &String) -> Result<Vec<u8>, Box<dyn Error + Send + Sync>> {
        Json::default().encode(name)
    }

    fn write_headers(&self, name: &String, headers: &mut HeaderMap) {
        headers.insert(name.as_str(), "1");
    }
}

impl Decoder<String> for Unruly {
    fn decode(&self, payload: &[u8]) -> Result<String, Box<dyn Error + Send + Sync>> {
        Json::default().decode(payload)
    }

    fn span_from_headers(&self, _: &HeaderMap) -> Span {
        panic!("on purpose")
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn a_reserved_or_malformed_header_costs_its_event_and_a_panic_in_reading_only_the_span() {
    let (server, bus) = (Server::start().await, new_bus());
    server.stream(|_| ()).await;
    let mut texts = listen(&bus, &TEXTS);
    let import = Import::with_codec(&TEXTS, SUBJECT, Unruly).jetstream(STREAM, "reader");
    let _far = Node::start(bus, server.client().await, |b| b.import(import)).await;
    let export = Export::with_codec(&TEXTS, SUBJECT, Unruly).jetstream(STREAM);
    let near = Node::start(new_bus(), server.client().await, |b| b.export(export)).await;
    let long = "a".repeat(70_000);
    let names = ["Nats-Expected-Last-Msg-Id", "lanebus-origin", "a:\r\nb", &long, "Natsy"];
    near.publish(&TEXTS, names.map(String::from)).await;
    assert_eq!(take(&mut texts, 1).await, ["Natsy"]);
    near.flush().await;
    assert_eq!(near.metric("export_messages_total:failed"), 4);
}
