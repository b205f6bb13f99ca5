#!/usr/bin/env bash
# Shows that the loom models can fail. In a copy of the source it removes each wake-up in turn, and
# runs the models until one notices. It fails if a removal goes unnoticed and is not excused below.
#
# Usage: tests/remove-wakeups.sh [PATTERN]   (only the sites whose description matches)
set -euo pipefail
cd "$(dirname "$0")/.."

# A statement that makes one of these calls wakes someone, or passes a turn on.
export CALLS='\b(?:grant|grant_room|grant_permits|pass_room_on|wake|wake_all|wake_key|wake_now|notify_one|set_with'
CALLS+='|grant_one_more|wake_if_in_cycle|start_timers|abort|abandon|step_down|take_place|give_up_place)\(|\.set\(\)'

# Removals that no model can notice, as "file function call: reason".
EXCUSED=$(
    cat <<'END'
channel/timer.rs drop 0.set: not modelled, since it is a real thread that keeps real time
bus/lifecycle.rs join_watchers for_thread.set: likewise
bus/lifecycle.rs join_watchers over.set: likewise
channel/wait_queue.rs wake_all dismissed.set_with: it only ends a timer early, and a model's timers take no time
channel/queue.rs ask_waiting_sender guard.pass_room_on: the look that follows wakes the sender too, but too late for this try_recv
channel/queue.rs poll_item receivers.grant: it needs a lease that runs out during the call, and a model's are zero or endless
bus/worker.rs clean_up step_down: it matters only while an event's Drop is stuck, which an integration test covers
bus/worker.rs take_outcome step_down: likewise, for an event that a task has filtered out
bus/consumer/gather.rs call step_down: it matters only while the Drop or the report of a batch that never waited is stuck
bus/consumer/subscription.rs cancel set: leaving sets it too; an integration test covers why it must be set sooner
bus/consumer_info.rs abort stopped.set_with: a retry's waits end in other ways, and forward_to, which needs it, is not modelled
bus/epoch.rs extend batches.wake_all: the drain that follows wakes them too
bus/topic/waiters.rs wake_all line.give_up_place: the publishers that it wakes give the place up too, only later
END
)

# The models run with each of these bounds on preemptions in turn. Most removals need none.
read -ra bounds <<<"${LANEBUS_BOUNDS:-0 1}"

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -R Cargo.toml Cargo.lock README.md benches docs examples src "$copy"
mkdir "$copy/tests"
cp tests/*.rs "$copy/tests"
export CARGO_TARGET_DIR=$PWD/target/remove-wakeups
cd "$copy"

# One build serves for all: each site asks whether it is the one that is removed.
cat >>src/sync.rs <<'END'

pub(crate) fn is_removed(site: usize) -> bool {
    static REMOVED: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::env::var("LANEBUS_REMOVED").map_or(0, |n| n.parse().unwrap()));
    *REMOVED == site
}
END
mapfile -t files < <(find src/channel src/bus -name '*.rs' ! -path '*/models/*' ! -name '*tests.rs' | sort)
perl -0777 -i -pe '
    BEGIN { open SITES, ">", "sites" or die $! }
    my ($source, $file) = ($_, $ARGV =~ s{^src/}{}r);
    s%(?<=[;{}]\n)((?:\s*//.*\n)*\s*+)(?!let |use |return |//)([^;{}]*?($ENV{CALLS})[^;{}]*;)$%
        my ($lead, $statement, $call, $before) = ($1, $2, $3, substr $source, 0, $-[2]);
        my ($function) = $before =~ /.*\bfn (\w+)/s;
        my ($method) = $call =~ /(\w+)/;
        my ($name) = $statement =~ /((?:\w+\.)?\b$method)\(/;
        my $line = 1 + ($before =~ tr/\n//);
        print SITES ++$site, " $line $file $function $name\n";
        "${lead}if !crate::sync::is_removed($site) { $statement }"
    %gme' "${files[@]}"

models=$(RUSTFLAGS="--cfg lanebus_loom" cargo test --locked --lib --release --no-run \
    --message-format json-render-diagnostics | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
ulimit -c 0

# Prints the first model that fails with this site removed, and is false if none does. A model that
# fails aborts the run. The channel's go first, since they are the quickest.
first_failure() {
    local site=$1 bound group
    for bound in "${@:2}"; do
        for group in channel::models bus::models; do
            if ! (LANEBUS_REMOVED=$site LOOM_MAX_PREEMPTIONS=$bound \
                "$models" --test-threads 1 "$group" </dev/null || exit) >output 2>&1; then
                grep -o '^test [a-z_:0-9]*' output | tail -n 1 | cut -d ' ' -f 2
                return 0
            fi
        done
    done
    return 1
}

if model=$(first_failure 0 "${bounds[@]}"); then
    cat output
    echo "$model fails with nothing removed" >&2
    exit 1
fi

caught=0 excused=0 survived=0
while read -r site line file function call; do
    place="$file:$line $function $call"
    [[ $place =~ ${1:-.} ]] || continue
    reason=$(sed -n "s|^$file $function $call: ||p" <<<"$EXCUSED")
    tried=("${bounds[@]}")
    # Only a removal that goes unnoticed takes long, so one that is expected to gets a short try.
    [[ -z $reason ]] || tried=("${bounds[@]:0:2}")
    if model=$(first_failure "$site" "${tried[@]}"); then
        echo "caught    $place, by $model${reason:+ (it needs no excuse)}"
        caught=$((caught + 1))
    elif [[ -n $reason ]]; then
        echo "excused   $place: $reason"
        excused=$((excused + 1))
    else
        echo "SURVIVED  $place"
        survived=$((survived + 1))
    fi
done <sites

echo "$((caught + excused + survived)) wake-ups: $caught caught, $excused excused, $survived survived"
((caught > 0 || excused > 0)) && ((survived == 0))
