//! The format of `/snapshot.json`, which `docs/http.md` describes.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::blame::{self, Holdup, Holdups};
use super::health;
use crate::Overflow;
use crate::snapshot::{
    BusState, ComponentSnapshot, ConsumerSnapshot, Counts, LaneKind, LaneSnapshot, QueueSnapshot,
    Snapshot, TickOutcome, TickerSnapshot, TickerState, TopicSnapshot,
};

pub(super) fn snapshot(snapshot: &Snapshot, call_limit: Duration) -> Value {
    let holdups = blame::holdups(snapshot);
    let problem = health::check(snapshot, call_limit).err();
    json!({
        "timestamp_seconds": unix_time(SystemTime::now()),
        "state": match snapshot.state {
            BusState::Running => "running",
            BusState::Draining => "draining",
            BusState::Stopped => "stopped",
        },
        "problem": problem.map(|problem| problem.to_string()),
        "call_limit_seconds": call_limit.as_secs_f64(),
        "lanes": Value::from_iter(snapshot.lanes.iter().map(|each| lane(each, &holdups))),
        "tickers": Value::from_iter(snapshot.tickers.iter().map(ticker)),
        "components": Value::from_iter(snapshot.components.iter().map(component)),
    })
}

fn lane(lane: &LaneSnapshot, holdups: &Holdups<'_>) -> Value {
    json!({
        "name": lane.name,
        "kind": match lane.kind {
            LaneKind::Blocking => "blocking",
            LaneKind::Concurrent => "concurrent",
        },
        "queue": lane.queue.map(queue),
        "topics": Value::from_iter(lane.topics.iter().map(|each| topic(each, holdups))),
    })
}

fn queue(queue: QueueSnapshot) -> Value {
    json!({
        "depth": queue.depth,
        "capacity": (queue.capacity != usize::MAX).then_some(queue.capacity),
        "weight": queue.weight,
        "max_weight": (queue.max_weight != usize::MAX).then_some(queue.max_weight),
        "overflow": match queue.overflow {
            Overflow::Wait => "wait",
            Overflow::DropNewest => "drop_newest",
            Overflow::DropOldest => "drop_oldest",
        },
    })
}

fn topic(topic: &TopicSnapshot, holdups: &Holdups<'_>) -> Value {
    let holdup_of = |name: Option<&str>| {
        holdups.get(&(topic.name.as_str(), name)).map(|holdup| match holdup {
            Holdup::Cause => "cause",
            Holdup::Downstream => "downstream",
        })
    };
    let consumers = topic.consumers.iter().map(|each| consumer(each, holdup_of(Some(&each.name))));
    json!({
        "name": topic.name,
        "event_type": topic.event_type,
        "is_weighed": topic.is_weighed,
        "published": topic.published,
        "refused": topic.refused,
        "no_consumers": topic.no_consumers,
        "cancelled": counts(&topic.cancelled),
        "cancelled_running_for_seconds": topic.cancelled_running_for.map(|age| age.as_secs_f64()),
        "cancelled_holdup": holdup_of(None),
        "waiting_publishers": topic.waiting_publishers,
        "publisher_wait_seconds": topic.publisher_wait.as_secs_f64(),
        "consumers": Value::from_iter(consumers),
    })
}

fn consumer(consumer: &ConsumerSnapshot, holdup: Option<&str>) -> Value {
    json!({
        "name": consumer.name,
        "is_stream": consumer.is_stream,
        "is_paused": consumer.is_paused,
        "queue": consumer.queue.map(queue),
        "counts": counts(&consumer.counts),
        "retries": consumer.retries,
        "running_calls": consumer.running_calls,
        "running_for_seconds": consumer.running_for.map(|age| age.as_secs_f64()),
        "publishes_to": consumer.publishes_to,
        "holdup": holdup,
    })
}

fn component(component: &ComponentSnapshot) -> Value {
    json!({
        "name": component.name,
        "topics": component.topics,
        "is_paused": component.is_paused,
        "job_counts": counts(&component.jobs),
        "job_running_for_seconds": component.job_running_for.map(|age| age.as_secs_f64()),
    })
}

fn counts(counts: &Counts) -> Value {
    counts.iter().map(|(operation, count)| (operation.as_str(), count)).collect()
}

fn ticker(ticker: &TickerSnapshot) -> Value {
    let ticks = TickOutcome::ALL.iter().map(|&outcome| (outcome.as_str(), ticker.ticks(outcome)));
    json!({
        "name": ticker.name,
        "topic": ticker.topic,
        "state": match ticker.state {
            TickerState::Ticking => "ticking",
            TickerState::Waiting => "waiting",
            TickerState::BackingOff => "backing_off",
            TickerState::Paused => "paused",
            TickerState::Stopped => "stopped",
        },
        "next_tick_in_seconds": ticker.next_tick_in.map(|wait| wait.as_secs_f64()),
        "consecutive_failures": ticker.consecutive_failures,
        "last_success_timestamp_seconds": ticker.last_success.map(unix_time),
        "ticks": Value::from_iter(ticks),
    })
}

pub(super) fn unix_time(time: SystemTime) -> f64 {
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
    since_epoch.unwrap_or_default().as_secs_f64()
}
