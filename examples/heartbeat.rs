//! A ticker drives a consumer, which calls a forgetful server over a one-way link.

use std::time::Duration;

use lanebus::link::{AttemptId, Link};
use lanebus::{Backoff, Bus, Lane, Request, RetryTicker, Tick, Topic, channel};

const HEARTBEATS: Topic<Request<Tick, Duration>> = Topic::new("heartbeats");

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[tokio::main]
async fn main() -> Result<(), lanebus::Error> {
    let (wire, inbox) = channel::unbounded();
    let link = Link::builder("server")
        .timeout(millis(50))
        .backoff(Backoff::exponential(millis(10)))
        .build(move |id, ()| std::future::ready(wire.try_send(id).map_err(Into::into)))?;
    tokio::spawn(forgetful_server(inbox, link.clone()));

    let bus = Bus::builder().lane(Lane::concurrent("jobs").topic(&HEARTBEATS)).build()?;
    let server = link.clone();
    bus.consumer(&HEARTBEATS, "heart").handle_async(move |tick| {
        let server = server.clone();
        async move {
            let interval = server.request((), millis(500)).await?;
            println!("{:?}: the server wants the next in {interval:?}", tick.body().reason());
            tick.reply(interval);
            Ok(())
        }
    })?;
    let _ticker = RetryTicker::builder("heartbeat").drive(bus.publisher(&HEARTBEATS)?)?;

    tokio::time::sleep(millis(1500)).await;
    println!("shutdown: {}", bus.shutdown(millis(1000)).await);
    println!("{:#?}", link.stats());
    Ok(())
}

/// Forgets every other request, and answers the rest twice.
async fn forgetful_server(inbox: channel::Receiver<AttemptId>, link: Link<(), Duration>) {
    while let (Some(_forgotten), Some(id)) = (inbox.recv().await, inbox.recv().await) {
        link.reply(id, millis(200));
        link.reply(id, millis(200));
    }
}
