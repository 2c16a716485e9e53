//! What the server relies on.

use epsilon_commands::{Action, Context, Flags, all, resolve};
use epsilon_resp::{Batch, Limits, OwnedRequest, Parser, Reply};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::client::Client;

const KEYS: &str = "string number hash set zset list absent";
const NUMBERS: &str = "0 1 2 -1 -2 9 1.5 inf (1 [a - + 9223372036854775807 -9223372036854775808";
const OPTIONS: &str = "nx xx gt ch incr get set ex pxat keepttl persist left right min before count limit rev byscore \
                       bylex withscores weights aggregate store alpha db replace bit not and i8 u63 idx rank usage";

fn argument() -> impl Strategy<Value = &'static str> {
    let words = |text: &'static str| select(text.split(' ').collect::<Vec<_>>());
    prop_oneof![2 => words(KEYS), 3 => words(NUMBERS), 1 => words(OPTIONS)]
}

fn client_with_every_type() -> Client {
    let mut client = Client::new();
    client.check(
        "MSET string text number 7 => +OK
         HSET hash 1 2 set x => :2
         SADD set 1 2 hash => :3
         ZADD zset 1 1 2 2 inf set => :3
         RPUSH list 1 2 1 => :3",
    );
    client
}

#[test]
fn parsing_and_answering_a_hit_allocates_nothing() {
    let input = b"*2\r\n$3\r\nGET\r\n$6\r\nstring\r\n".repeat(32);
    let (mut memory, mut random) = (client_with_every_type().memory, fastrand::Rng::with_seed(1));
    let (mut parser, mut batch, mut reply) = (Parser::default(), Batch::default(), Reply::default());
    let mut serve = || {
        reply.bytes.clear();
        parser.parse(&input, &Limits::DEFAULT, &mut batch);
        for request in (0..batch.len()).map(|index| batch.request(&input, index)) {
            let Action::Data(handler) = resolve(request).unwrap().action else { unreachable!() };
            Context { keyspace: &mut memory, reply: &mut reply, random: &mut random }.run(handler, request);
        }
    };
    // The first pipeline sizes the buffers.
    serve();
    assert_eq!(allocation_counter::measure(serve).count_total, 0);
    assert_eq!(reply.bytes, b"$4\r\ntext\r\n".repeat(32));
}

proptest! {
    #[test]
    fn a_command_uses_only_its_declared_keys_and_writes_only_if_it_says_so_and_succeeds(
        key in select(KEYS.split(' ').collect::<Vec<_>>()),
        mut arguments in vec(argument(), 7),
        starts_with_key in any::<bool>(),
        extra_arguments in 0..4usize,
        max_value_bytes in select(vec![3, 300, 1 << 20]),
    ) {
        if starts_with_key {
            arguments[0] = key;
        }
        let mut client = client_with_every_type();
        client.memory.max_value_bytes = max_value_bytes;
        let before = client.memory.databases.clone();
        for command in all().iter().filter(|command| matches!(command.action, Action::Data(_))) {
            let len = usize::from(command.arity.unsigned_abs()) + if command.arity < 0 { extra_arguments } else { 0 };
            let request = OwnedRequest::from_args([command.name].iter().chain(&arguments).take(len));
            let request = request.as_request();
            client.memory.declared_keys = Some(command.key_positions(request).map(|at| request.arg(at).to_vec()).collect());
            let failed = client.execute(request).starts_with(b"-");
            prop_assert_eq!(client.memory.database, 0);
            if client.memory.databases != before {
                prop_assert!(!failed && command.flags.contains(Flags::WRITE), "{request:?}");
                client.memory.databases.clone_from(&before);
            }
        }
    }
}
