//! Sixteen tasks that each ask one server, and wait for the reply before they ask again.

use std::ops::Range;

use lanebus::{Request, Topic};
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::harness::{LIMIT, concurrent_lane, start_on, stop, time_each};
use crate::support::{CAPACITY, Event, event, runtime, share};

const CALLERS: u64 = 16;

fn answer(question: &Event) -> u64 {
    question[0] + 1
}

pub(crate) fn on_bus(requests: u64) -> f64 {
    const QUESTIONS: Topic<Request<Event, u64>> = Topic::new("questions");

    let runtime = runtime();
    let bus = start_on(&runtime, concurrent_lane().topic(&QUESTIONS));
    let server = async |request: Request<Event, u64>| {
        request.reply(answer(request.body()));
        Ok(())
    };
    bus.consumer(&QUESTIONS, "server").handle_async(server).unwrap();
    let cost = time_callers(&runtime, requests, |numbers| {
        let publisher = bus.publisher(&QUESTIONS).unwrap();
        async move {
            for question in numbers.map(event) {
                let reply = publisher.request(question, LIMIT).await;
                assert_eq!(reply.unwrap(), answer(&question));
            }
        }
    });
    stop(bus);
    cost
}

pub(crate) fn by_hand(requests: u64) -> f64 {
    let runtime = runtime();
    let (sender, mut receiver) = mpsc::channel::<(Event, oneshot::Sender<u64>)>(CAPACITY);
    runtime.spawn(async move {
        while let Some((question, caller)) = receiver.recv().await {
            caller.send(answer(&question)).unwrap();
        }
    });
    time_callers(&runtime, requests, |numbers| {
        let sender = sender.clone();
        async move {
            for question in numbers.map(event) {
                // As on the bus, the limit covers the wait for room too.
                let reply = timeout(LIMIT, async {
                    let (caller, reply) = oneshot::channel();
                    sender.send((question, caller)).await.unwrap();
                    reply.await.unwrap()
                });
                assert_eq!(reply.await.unwrap(), answer(&question));
            }
        }
    })
}

fn time_callers<F: Future<Output = ()> + Send + 'static>(
    runtime: &Runtime,
    requests: u64,
    caller: impl Fn(Range<u64>) -> F,
) -> f64 {
    let callers = (0..CALLERS).map(|index| caller(share(index, CALLERS, requests)));
    time_each(requests, || {
        runtime.block_on(async { callers.collect::<JoinSet<_>>().join_all().await });
    })
}
