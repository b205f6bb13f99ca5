//! The bridge beside the bare client, from one connection to another through a real server.
//!
//! `cargo bench --features nats --bench nats`, with `nats-server` installed or named in
//! `LANEBUS_NATS_SERVER`. Both sides encode and decode the same JSON. The bare client sends no
//! header that its level does not need.
//! An argument, as in `-- core`, picks the cases whose titles contain it.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use lanebus::nats::async_nats::jetstream::{self, consumer::pull, message::PublishMessage, stream};
use lanebus::nats::async_nats::{self, Client};
use lanebus::nats::{Bridge, Export, Import};
use lanebus::{Bus, Lane, Topic};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

type Result<T = ()> = std::result::Result<T, async_nats::Error>;

const ROUNDS: usize = 5;
/// The bridge's defaults, which the bare client is given too.
const EXPORT_WINDOW: usize = 256;
const IMPORT_WINDOW: usize = 1024;
const SAMPLES: Topic<Sample> = Topic::new("samples");
const SUBJECT: &str = "samples";
const STREAM: &str = "SAMPLES";

#[derive(Clone, Serialize, Deserialize)]
struct Sample {
    number: usize,
    pod: String,
    command: String,
}

fn sample(number: usize) -> Sample {
    Sample {
        number,
        pod: "payments-7d9c6b5f4-x2x8k".into(),
        command: "/usr/bin/curl --silent --fail localhost:8080/ready".into(),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Core,
    JetStream,
}

/// Senders keep within a lead over the receiver, since core NATS would drop the excess.
#[derive(Clone)]
struct Pace(Arc<Semaphore>);

impl Pace {
    const STEP: usize = 1000;
    const LEAD_STEPS: u32 = 16;

    fn new() -> Self {
        Self(Arc::new(Semaphore::new(Self::LEAD_STEPS as usize)))
    }

    async fn before(&self, number: usize) {
        if number.is_multiple_of(Self::STEP) {
            self.0.acquire().await.expect("never closed").forget();
        }
    }

    fn received(&self, sample: &Sample) {
        if (sample.number + 1).is_multiple_of(Self::STEP) {
            self.0.add_permits(1);
        }
    }

    async fn all_received(&self) {
        drop(self.0.acquire_many(Self::LEAD_STEPS).await);
    }
}

/// Times `writers` tasks that send, until the last event has been received.
async fn time<F>(pace: &Pace, writers: impl Iterator<Item = F>) -> Result<Duration>
where
    F: Future<Output = Result> + Send + 'static,
{
    let began = Instant::now();
    for writer in writers.map(tokio::spawn).collect::<Vec<_>>() {
        writer.await??;
    }
    pace.all_received().await;
    Ok(began.elapsed())
}

async fn bare(level: Level, from: &[Client], to: &Client, each: usize) -> Result<Duration> {
    let pace = Pace::new();
    let receiver = if level == Level::Core {
        let (pace, mut messages) = (pace.clone(), to.subscribe(SUBJECT).await?);
        // Once this is answered, the server has the subscription.
        to.request("$JS.API.INFO", "".into()).await?;
        tokio::spawn(async move {
            while let Some(message) = messages.next().await {
                pace.received(&serde_json::from_slice(&message.payload)?);
            }
            Result::Ok(())
        })
    } else {
        let config = pull::Config {
            durable_name: Some("reader".into()),
            max_ack_pending: 65_536,
            ..Default::default()
        };
        let consumer = jetstream::new(to.clone()).create_consumer_on_stream(config, STREAM).await?;
        let mut messages =
            consumer.stream().max_messages_per_batch(IMPORT_WINDOW).messages().await?;
        let pace = pace.clone();
        tokio::spawn(async move {
            while let Some(message) = messages.next().await.transpose()? {
                pace.received(&serde_json::from_slice(&message.payload)?);
                message.ack().await?;
            }
            Ok(())
        })
    };
    let writers = from.iter().map(|client| bare_writer(level, client.clone(), pace.clone(), each));
    let took = time(&pace, writers).await;
    receiver.abort();
    took
}

async fn bare_writer(level: Level, client: Client, pace: Pace, events: usize) -> Result {
    let (context, writer) = (jetstream::new(client.clone()), client.new_inbox());
    let mut acks = VecDeque::new();
    for number in 0..events {
        pace.before(number).await;
        let payload = serde_json::to_vec(&sample(number))?.into();
        if level == Level::Core {
            client.publish(async_nats::Subject::from_static(SUBJECT), payload).await?;
            continue;
        }
        let message =
            PublishMessage::build().payload(payload).message_id(format!("{writer}.{number}"));
        acks.push_back(context.send_publish(SUBJECT, message).await?);
        if acks.len() == EXPORT_WINDOW
            && let Some(ack) = acks.pop_front()
        {
            ack.await?;
        }
    }
    for ack in acks {
        ack.await?;
    }
    Ok(())
}

async fn bridged(level: Level, from: &[Client], to: &Client, each: usize) -> Result<Duration> {
    let new_bus = || Bus::builder().lane(Lane::concurrent("lane").topic(&SAMPLES)).build();
    let (pace, far) = (Pace::new(), new_bus()?);
    let reader = pace.clone();
    far.consumer(&SAMPLES, "reader").handle_async(move |sample| {
        reader.received(&sample);
        std::future::ready(Ok(()))
    })?;
    let mut import = Import::new(&SAMPLES, SUBJECT);
    if level == Level::JetStream {
        import = import.jetstream(STREAM, "reader");
    }
    let mut bridges = vec![Bridge::builder(&far, to.clone()).import(import).start().await?];

    let mut writers = Vec::new();
    for client in from {
        let (near, pace, mut export) = (new_bus()?, pace.clone(), Export::new(&SAMPLES, SUBJECT));
        if level == Level::JetStream {
            export = export.jetstream(STREAM);
        }
        bridges.push(Bridge::builder(&near, client.clone()).export(export).start().await?);
        let publisher = near.publisher(&SAMPLES)?;
        writers.push(async move {
            for number in 0..each {
                pace.before(number).await;
                publisher.publish(sample(number)).await?;
            }
            Ok(near.flush().await?)
        });
    }
    let took = time(&pace, writers.into_iter()).await;
    for bridge in bridges {
        let report = bridge.shutdown(Duration::from_secs(10)).await;
        assert!(report.is_clean(), "{report}");
    }
    took
}

async fn compare(
    address: &str,
    title: &str,
    level: Level,
    writers: usize,
    events: usize,
) -> Result {
    let to = async_nats::connect(address).await?;
    let mut from = Vec::new();
    for _ in 0..writers {
        from.push(async_nats::connect(address).await?);
    }
    let context = jetstream::new(to.clone());
    let mut rates = [Vec::new(), Vec::new()];
    for turn in 0..2 * ROUNDS {
        if level == Level::JetStream {
            let config = stream::Config {
                name: STREAM.into(),
                subjects: vec![SUBJECT.into()],
                ..Default::default()
            };
            context.create_stream(config).await?;
        }
        let took = match turn % 2 {
            0 => bare(level, &from, &to, events / writers).await?,
            _ => bridged(level, &from, &to, events / writers).await?,
        };
        rates[turn % 2].push(events as f64 / took.as_secs_f64());
        if level == Level::JetStream {
            context.delete_stream(STREAM).await?;
        }
    }
    let [bare, bridged] = rates.map(|mut rates| {
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    });
    println!("{title:<24} bare {bare:>8.0}/s   bridge {bridged:>8.0}/s   {:.2}x", bridged / bare);
    Ok(())
}

struct Server(Child);

impl Server {
    fn start(store: &std::path::Path) -> Result<(Self, String)> {
        let spawn = |program: &str| {
            let mut command = Command::new(program);
            command
                .args(["-a", "127.0.0.1", "-p", "-1", "-js", "-sd"])
                .arg(store)
                .stderr(Stdio::piped())
                .spawn()
        };
        let child = match std::env::var("LANEBUS_NATS_SERVER") {
            Ok(program) => spawn(program.as_str()),
            Err(_) => spawn("nats-server").or_else(|_| spawn("/usr/sbin/nats-server")),
        };
        let mut server = Self(child.map_err(|error| format!("cannot run nats-server: {error}"))?);
        let mut log = BufReader::new(server.0.stderr.take().expect("piped"))
            .lines()
            .map_while(|line| line.ok());
        let address =
            log.find_map(|line| Some(line.split_once("client connections on ")?.1.to_owned()));
        std::thread::spawn(move || log.count());
        Ok((server, address.ok_or("nats-server did not start")?))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[tokio::main]
async fn main() -> Result {
    let store = tempfile::tempdir()?;
    let (_server, address) = Server::start(store.path())?;
    println!(
        "events of {} bytes, median of {ROUNDS} alternating rounds",
        serde_json::to_vec(&sample(10_000))?.len()
    );
    let only = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let all = async {
        for (title, level, writers, events) in [
            ("core", Level::Core, 1, 300_000),
            ("JetStream", Level::JetStream, 1, 40_000),
            ("JetStream, two writers", Level::JetStream, 2, 20_000),
        ] {
            if only.as_ref().is_none_or(|only| title.contains(only)) {
                compare(&address, title, level, writers, events).await?;
            }
        }
        Ok(())
    };
    tokio::time::timeout(Duration::from_secs(300), all).await?
}
