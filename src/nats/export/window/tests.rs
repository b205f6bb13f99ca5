//! The window against a model of a stream, behind a link that misbehaves.

use std::collections::HashMap;

use super::*;

const MESSAGES: u32 = 60;

struct Packet {
    message: u32,
    edition: u64,
    token: Token,
}

/// What may go wrong.
#[derive(Clone, Copy, Default)]
struct Faults {
    loses_messages: bool,
    loses_answers: bool,
    /// A message may arrive after later ones, as from a connection that has been replaced.
    delays_messages: bool,
    fills_up: bool,
    /// As server 2.10 does.
    remembers_refused_ids: bool,
    /// As when the `duplicate_window` is too short.
    forgets_ids: bool,
}

#[derive(Default)]
struct Stream {
    messages: Vec<u32>,
    /// Other writers take sequence numbers too.
    sequence: u64,
    ids: HashMap<(u32, u64), Option<u64>>,
}

impl Stream {
    fn take(&mut self, packet: &Packet, faults: Faults, random: &mut fastrand::Rng) -> Answer {
        let id = (packet.message, packet.edition);
        match self.ids.get(&id) {
            _ if random.u8(..20) == 0 && faults.loses_messages => Answer::Refused,
            Some(&Some(sequence)) => Answer::Stored(Stored { sequence, is_duplicate: true }),
            Some(None) => Answer::Pending,
            None if faults.fills_up && random.u8(..8) == 0 => {
                if faults.remembers_refused_ids {
                    self.ids.insert(id, None);
                }
                Answer::Full
            }
            None => {
                self.messages.push(packet.message);
                self.sequence += random.u64(1..3);
                self.ids.insert(id, Some(self.sequence));
                Answer::Stored(Stored { sequence: self.sequence, is_duplicate: false })
            }
        }
    }
}

/// What the stream holds once every message is settled, and every late one has arrived.
fn run(size: usize, faults: Faults, seed: u64) -> Vec<u32> {
    let (mut random, mut now) = (fastrand::Rng::with_seed(seed), Instant::now());
    let (mut window, mut stream) = (Window::new(size, now), Stream::default());
    let (mut link, mut late, mut answers) = (VecDeque::new(), Vec::new(), VecDeque::new());
    let (mut pushed, mut settled) = (0, 0);
    for _ in 0..1_000_000 {
        now += Duration::from_millis(20);
        match random.u8(..40) {
            0 if faults.loses_messages => drop(link.pop_front()),
            1 if faults.loses_answers => drop(answers.pop_front()),
            2 if faults.delays_messages => late.extend(link.pop_front()),
            3 if random.u8(..8) == 0 => {
                late.pop().into_iter().for_each(|late| link.push_front(late))
            }
            4 if faults.forgets_ids => stream.ids.clear(),
            // A new connection, or impatience, need not mean that anything was lost.
            5 => window.next_round(now),
            6..12 if pushed < MESSAGES.min(settled + size as u32) => {
                window.push(pushed);
                pushed += 1;
            }
            12..20 => link.extend(window.send(now).map(|sending| Packet {
                message: *sending.message,
                edition: sending.edition,
                token: sending.token,
            })),
            20..30 => answers.extend(
                link.pop_front().map(|sent| (sent.token, stream.take(&sent, faults, &mut random))),
            ),
            // A cluster answers a duplicate sooner than a message that it must replicate.
            30.. => {
                if let Some((token, answer)) = answers.remove(usize::from(random.u8(..4) == 0)) {
                    window.record(token, answer, now);
                }
            }
            _ => {}
        }
        while let Some((message, _)) = window.settle(now) {
            assert!(message == settled && stream.messages.contains(&message), "seed {seed}");
            settled += 1;
        }
        if window.is_round_over() || window.is_overdue(now) {
            window.next_round(now);
        }
        if settled == MESSAGES {
            for packet in link.iter().chain(&late) {
                stream.take(packet, faults, &mut random);
            }
            return stream.messages;
        }
    }
    panic!("seed {seed}: only {settled} messages were settled");
}

fn assert_exact(size: usize, faults: Faults) {
    for seed in 0..200 {
        assert_eq!(run(size, faults, seed), Vec::from_iter(0..MESSAGES), "seed {seed}");
    }
}

fn assert_last_copies_in_order(faults: Faults) {
    let mut repeats = 0;
    for seed in 0..200 {
        let stored = run(8, faults, seed);
        let last_copy = |message| stored.iter().rposition(|&other| other == message).unwrap();
        assert!((0..MESSAGES).map(last_copy).is_sorted(), "seed {seed}: {stored:?}");
        repeats += stored.len() - MESSAGES as usize;
    }
    assert!(repeats > 0, "no fault had any effect");
}

fn lossy() -> Faults {
    Faults { loses_messages: true, loses_answers: true, ..Faults::default() }
}

#[test]
fn lost_answers_and_needless_retries_leave_the_stream_exact() {
    assert_exact(8, Faults { loses_answers: true, ..Faults::default() });
}

#[test]
fn the_last_copies_are_in_order_whatever_is_lost_late_refused_or_forgotten() {
    assert_last_copies_in_order(Faults { delays_messages: true, ..lossy() });
    assert_last_copies_in_order(Faults { fills_up: true, forgets_ids: true, ..lossy() });
    assert_last_copies_in_order(Faults {
        delays_messages: true,
        fills_up: true,
        remembers_refused_ids: true,
        ..lossy()
    });
}

#[test]
fn a_window_of_one_stores_each_message_once_and_in_order() {
    assert_exact(1, Faults { delays_messages: true, ..lossy() });
    assert_exact(1, Faults { fills_up: true, ..lossy() });
}

#[test]
fn only_a_wider_window_gives_up_on_a_pending_id() {
    for (size, editions) in [(1, [0, 0, 0]), (2, [0, 0, 1])] {
        let start = Instant::now();
        let mut window = Window::new(size, start);
        window.push(());
        window.send(start);
        let sent = [start, start + LONGEST_PENDING, start + 2 * LONGEST_PENDING].map(|now| {
            window.next_round(now);
            let Sending { token, edition, .. } = window.send(now).unwrap();
            window.record(token, Answer::Pending, now);
            edition
        });
        assert_eq!(sent, editions);
    }
}

#[test]
fn a_stream_that_counts_from_one_again_is_not_out_of_order() {
    let now = Instant::now();
    let mut window = Window::new(1, now);
    for sequence in [900, 1] {
        window.push(());
        let token = window.send(now).unwrap().token;
        window.record(token, Answer::Stored(Stored { sequence, is_duplicate: false }), now);
        assert!(window.settle(now).is_some());
    }
}

#[test]
fn answers_to_later_messages_do_not_put_off_the_retry_of_a_lost_one() {
    let start = Instant::now();
    let (mut window, now) = (Window::new(2, start), start + FIRST_PATIENCE);
    (0..2).for_each(|message| window.push(message));
    window.send(start);
    let token = window.send(now).unwrap().token;
    window.record(token, Answer::Stored(Stored { sequence: 1, is_duplicate: false }), now);
    assert!(window.settle(now).is_none() && window.is_overdue(now));
}

#[test]
fn a_message_that_is_withdrawn_does_not_hide_that_the_next_was_early() {
    let now = Instant::now();
    let stored = |sequence| Answer::Stored(Stored { sequence, is_duplicate: false });
    let mut window = Window::new(3, now);
    (0..3).for_each(|message| window.push(message));
    for answer in
        [Answer::Full, Answer::Full, stored(1)].map(|it| (window.send(now).unwrap().token, it))
    {
        window.record(answer.0, answer.1, now);
    }
    window.next_round(now);
    let first = window.send(now).unwrap().token;
    window.record(first, stored(2), now);
    assert!(window.settle(now).is_some());
    let second = window.send(now).unwrap().token;
    assert_eq!(window.withdraw(second), Some(1));
    assert!(window.settle(now).is_none() && window.is_round_over());
}

#[test]
fn a_number_from_a_stream_that_has_been_replaced_does_not_put_a_message_in_order() {
    let now = Instant::now();
    let stored = |sequence, is_duplicate| Answer::Stored(Stored { sequence, is_duplicate });
    // The second is what the new stream says if its first answer was lost.
    for from_new_stream in [stored(6, false), stored(1, true)] {
        let mut window = Window::new(3, now);
        (0..3).for_each(|message| window.push(message));
        for answer in [stored(5, false), Answer::Full, stored(7, false)]
            .map(|it| (window.send(now).unwrap().token, it))
        {
            window.record(answer.0, answer.1, now);
        }
        assert!(window.settle(now).is_some());
        window.next_round(now);
        let refused = window.send(now).unwrap().token;
        window.record(refused, from_new_stream, now);
        assert!(window.settle(now).is_some());
        assert!(window.settle(now).is_none() && window.is_round_over());
    }
}

#[test]
fn a_message_is_settled_however_long_the_link_takes_over_each_sending() {
    for seconds in [8, 60] {
        let (start, each) = (Instant::now(), Duration::from_secs(seconds));
        let (mut window, mut link) = (Window::new(1, start), VecDeque::new());
        window.push(());
        let is_settled_by = |second| {
            let now = start + Duration::from_secs(second);
            if let Some((_, token)) = link.pop_front_if(|(arrives, _)| *arrives <= now) {
                window.record(
                    token,
                    Answer::Stored(Stored { sequence: 1, is_duplicate: true }),
                    now,
                );
            }
            if window.settle(now).is_some() {
                return true;
            }
            if window.is_overdue(now) {
                window.next_round(now);
            }
            let is_free_at = link.back().map_or(now, |&(arrives, _)| arrives);
            link.extend(window.send(now).map(|sending| (is_free_at + each, sending.token)));
            false
        };
        assert!((0..30 * seconds).any(is_settled_by), "{seconds} s");
    }
}
