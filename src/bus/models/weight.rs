//! A publisher that waits for weight to go.

use super::{A, LaneKind, Rig, lane};
use crate::channel::models::harness::{Task, check_each, spawn};

#[test]
fn a_heavy_publish_and_a_light_one_behind_it_both_get_in_or_give_way() {
    check_each(3, [false, true], |is_heavy_cancelled| {
        let lane = lane(LaneKind::Concurrent, "a", 8).max_weight(10);
        let rig = Rig::with([lane.topic(A.weigh_by(|&event| event as usize))]);
        let (mut stream, publisher) = (rig.stream("reader"), rig.publisher(&A));
        rig.publish(&A, 5);
        let [heavy, light] = [20, 1].map(|event| Task::waiting(publisher.publish(event)));
        let expected = if is_heavy_cancelled { vec![5, 1] } else { vec![5, 20, 1] };
        let count = expected.len();
        let reading = spawn(move || {
            ((0..count).map(|_| stream.recv_blocking().unwrap()).collect::<Vec<_>>(), stream)
        });

        match is_heavy_cancelled {
            true => drop(heavy),
            false => heavy.finish().unwrap(),
        }
        light.finish().unwrap();
        assert_eq!(reading.join().0, expected);
        rig.finish();
    });
}
