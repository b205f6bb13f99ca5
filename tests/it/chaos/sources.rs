//! The outside world: threads and tasks that publish, flush, scrape, and bring and take consumers.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use fastrand::Rng;
use lanebus::PublishErrorKind;

use super::checks;
use super::consumers;
use super::ledger::Answer;
use super::publishing::Offer;
use super::topology::{ConsumerId, Exit, Pace, Voice, one_in, pick};
use super::world::{Waits, World, cancel_after};

/// A source goes on for this many refusals, to see that a closed bus stays closed.
const REFUSALS: usize = 8;

/// Something to do between two publishes. Of those due at once, the first here is done first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Errand {
    Join(ConsumerId),
    Pause(ConsumerId),
    Cancel(ConsumerId),
    Flush,
    Inspect,
    CueEnding,
}

struct Source {
    world: Arc<World>,
    id: usize,
    rng: Rng,
    has_thread: bool,
    cue_ending: Sender<()>,
}

pub(super) fn start(world: &Arc<World>, id: usize, cue_ending: Sender<()>) {
    let mut rng = world.dice(u32::MAX - id as u32);
    let has_thread = rng.bool();
    let source = Source { world: Arc::clone(world), id, rng, has_thread, cue_ending };
    if has_thread {
        let runtime = world.runtime.clone();
        world.spawn_thread(move || runtime.block_on(source.run()));
    } else {
        world.spawn(source.run());
    }
}

impl Source {
    async fn run(mut self) {
        let mut errands = self.errands();
        let (mut offered, mut refusals) = (0, 0);
        while offered < self.world.topology.quota && refusals < REFUSALS {
            while let Some((_, errand)) = errands.pop_if(|(due, _)| *due <= offered) {
                self.run_errand(errand).await;
            }
            let (count, answer) = self.publish().await;
            offered += count;
            refusals += usize::from(answer == Answer::Refused(PublishErrorKind::Closed));
        }
        // These race the shutdown, or come after it.
        while let Some((_, errand)) = errands.pop() {
            self.run_errand(errand).await;
        }
    }

    /// Each with the number of offers after which it is due, the last first.
    fn errands(&mut self) -> Vec<(usize, Errand)> {
        let topology = &self.world.topology;
        let mut errands = Vec::new();
        for (consumer, plan) in topology.consumers.iter().enumerate() {
            if plan.patron != self.id || topology.owner_of(consumer) != consumer {
                continue;
            }
            errands.extend(plan.joins_at.map(|due| (due, Errand::Join(consumer))));
            for _ in 0..pick(&mut self.rng, &[0, 0, 0, 1, 3]) {
                errands.push((self.rng.usize(..topology.quota), Errand::Pause(consumer)));
            }
            if let Exit::CancelledAt(due) = plan.exit {
                errands.push((due, Errand::Cancel(consumer)));
            }
        }
        for _ in 0..self.rng.usize(..8) {
            let errand = pick(&mut self.rng, &[Errand::Flush, Errand::Inspect]);
            errands.push((self.rng.usize(..topology.quota), errand));
        }
        if self.id == 0 {
            errands.push((topology.ends_at, Errand::CueEnding));
        }
        errands.sort_by_key(|&errand| Reverse(errand));
        errands
    }

    fn waits(&mut self) -> Waits {
        if self.has_thread && !one_in(&mut self.rng, 4) { Waits::Blocking } else { Waits::Awaiting }
    }

    async fn publish(&mut self) -> (usize, Answer) {
        let waits = self.waits();
        let (topology, rng) = (&self.world.topology, &mut self.rng);
        let travels = one_in(rng, if topology.pace == Pace::Rough { 2 } else { 16 });
        let offer = Offer {
            topic: rng.usize(..topology.topics.len()),
            voice: Voice::Source(self.id),
            cause: None,
            is_hooks: false,
            hops: if travels { rng.u8(1..=3) } else { 0 },
        };
        offer.make(&self.world, waits, rng).await
    }

    async fn run_errand(&mut self, errand: Errand) {
        let waits = self.waits();
        let gives_up = one_in(&mut self.rng, 4);
        let (world, ledger) = (&self.world, &self.world.ledger);
        match errand {
            Errand::CueEnding => self.cue_ending.send(()).expect("the round waits for this"),
            Errand::Pause(consumer) => {
                world.spawn(consumers::pause_for_a_moment(Arc::clone(world), consumer))
            }
            Errand::Cancel(consumer) => consumers::cancel(world, consumer, waits).await,
            Errand::Join(consumer) => {
                if let Some(bus) = world.bus() {
                    consumers::join(world, &bus, consumer);
                }
            }
            Errand::Inspect => {
                if let Some(bus) = world.bus()
                    && let Err(fault) = checks::capacities(&world.topology, &bus.snapshot())
                {
                    ledger.complain(fault);
                }
            }
            Errand::Flush => {
                let Some(bus) = world.bus() else { return };
                let began = ledger.now();
                let result = match waits {
                    Waits::Blocking => Some(bus.flush_blocking()),
                    Waits::Awaiting if gives_up => cancel_after(2, bus.flush()).await,
                    Waits::Awaiting => Some(bus.flush().await),
                };
                let span = ledger.since(began);
                match result {
                    Some(Ok(())) => ledger.notes().flushes.push(span),
                    Some(Err(error)) => ledger.complain(error.to_string()),
                    None => {}
                }
            }
        }
    }
}
