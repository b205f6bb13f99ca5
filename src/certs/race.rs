//! `select!` for two futures, without tokio's macros among the dependencies.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

/// The output of whichever future ends first; `first` wins a tie.
pub(super) async fn race<T>(first: impl Future<Output = T>, second: impl Future<Output = T>) -> T {
    let (mut first, mut second) = (pin!(first), pin!(second));
    poll_fn(|context| match first.as_mut().poll(context) {
        Poll::Pending => second.as_mut().poll(context),
        ready => ready,
    })
    .await
}
