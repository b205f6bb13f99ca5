//! Two processes that share a topic over JetStream. Stop and start either, or the server: the
//! collector misses no reading.
//!
//! ```text
//! nats-server -js -a 127.0.0.1
//! cargo run --example nats --features nats -- collector
//! cargo run --example nats --features nats -- sensor
//! ```
//!
//! A second argument is the server's address.

use std::error::Error;
use std::time::Duration;

use lanebus::nats::async_nats::{self, jetstream};
use lanebus::nats::{Bridge, Export, Import};
use lanebus::{Bus, Lane, Topic};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Reading {
    sensor: u32,
    number: u64,
}

const READINGS: Topic<Reading> = Topic::new("readings");
const SUBJECT: &str = "example.readings";
const STREAM: &str = "READINGS";

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let mut arguments = std::env::args().skip(1);
    let is_sensor = match arguments.next().as_deref() {
        Some("sensor") => true,
        Some("collector") => false,
        _ => return Err("usage: nats sensor|collector [ADDRESS]".into()),
    };
    let address = arguments.next().unwrap_or("127.0.0.1:4222".into());
    let client = async_nats::connect(address).await?;
    let stream = jetstream::stream::Config {
        name: STREAM.into(),
        subjects: vec![SUBJECT.into()],
        max_age: Duration::from_secs(3600),
        ..Default::default()
    };
    jetstream::new(client.clone()).get_or_create_stream(stream).await?;

    let bus = Bus::builder().lane(Lane::concurrent("readings").topic(&READINGS)).build()?;
    let bridge = Bridge::builder(&bus, client);
    let bridge = if is_sensor {
        let bridge =
            bridge.export(Export::new(&READINGS, SUBJECT).jetstream(STREAM)).start().await?;
        tokio::spawn(take_readings(bus.publisher(&READINGS)?));
        bridge
    } else {
        bus.consumer(&READINGS, "printer").handle(|reading| {
            println!("{reading:?}");
            Ok(())
        })?;
        bridge
            .import(Import::new(&READINGS, SUBJECT).jetstream(STREAM, "collector"))
            .start()
            .await?
    };

    tokio::signal::ctrl_c().await?;
    println!("{}", bridge.shutdown(Duration::from_secs(5)).await);
    Ok(())
}

/// An ordinary publisher, which knows nothing of NATS.
async fn take_readings(readings: lanebus::Publisher<Reading>) {
    let sensor = std::process::id();
    for number in 1.. {
        if readings.publish(Reading { sensor, number }).await.is_err() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}
