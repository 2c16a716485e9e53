use std::time::{Duration, Instant};

use epsilon_resp::{OwnedRequest, Reply, Request};
use epsilon_scripting::{Digest, Engine, Invocation, Limits, ScriptError};

const MAX_BYTES: usize = 1 << 20;

/// Its commands are answered with their own first argument, as RESP.
fn run_within(engine: &mut Engine, source: &str, time: Duration) -> Result<String, ScriptError> {
    let (arguments, source, mut reply) =
        (OwnedRequest::from_args(["key", "other"]), source.as_bytes(), Reply::default());
    let invocation = Invocation { digest: Digest::of(source), source, arguments: arguments.as_request(), key_count: 1 };
    let mut echo = |request: Request<'_>, reply: &mut Reply| reply.bytes.extend([request.arg(0), b"\r\n"].concat());
    engine.run(invocation, Limits { deadline: Instant::now() + time, max_bytes: MAX_BYTES }, &mut reply, &mut echo)?;
    Ok(String::from_utf8_lossy(&reply.bytes).trim_end().replace("\r\n", " "))
}

fn run(engine: &mut Engine, source: &str) -> String {
    run_within(engine, source, Duration::from_secs(600)).unwrap_or_else(|error| error.to_string())
}

#[test]
fn values_cross_between_lua_and_resp_as_in_redis() {
    let mut engine = Engine::default();
    for (source, reply) in [
        ("return {KEYS[1], ARGV[1], 3.9, true, false, nil, 7}", "*5 $3 key $5 other :3 :1 $-1"),
        ("return {redis.call('+OK'), redis.pcall('-NO way'), redis.call('$-1') == false}", "*3 +OK -NO way :1"),
        ("return redis.call('%1\\r\\n:1\\r\\n,1.5')", "*2 :1 $3 1.5"),
        ("return select(2, pcall(redis.call, '-NO way'))", "$6 NO way"),
        ("return redis.sha1hex('')", "$40 da39a3ee5e6b4b0d3255bfef95601890afd80709"),
        ("return {bit.band(7, 12), bit.tohex(-1, 2)}", "*2 :4 $2 ff"),
        (r#"return cjson.encode(cjson.decode('[1.5, {"a":null}, "\\u00e9/"]'))"#, r#"$23 [1.5,{"a":null},"é\/"]"#),
        ("return (('a=1, b=2'):gsub('(%w+)=([^,]-)%f[,%z]', '%2%1'))", "$6 1a, 2b"),
        ("return {#('a'):rep(1e4):gsub('a', ('b'):rep(1e4), 1), ('a.b'):find('.', 1, true)}", "*3 :19999 :2 :2"),
        ("local t = {2, 3, 1} table.sort(t) return t", "*3 :1 :2 :3"),
        ("local t = {2, 3, 1} table.sort(t, function(a, b) return a > b end) return t", "*3 :3 :2 :1"),
    ] {
        assert_eq!(run(&mut engine, source), reply, "{source}");
    }
}

#[test]
fn an_error_keeps_its_code_and_names_its_line() {
    let source = "\nredis.call('-WRONGTYPE no')";
    let expected = format!("WRONGTYPE no script: {}, on @user_script:2.", Digest::of(source.as_bytes()));
    assert_eq!(run(&mut Engine::default(), source), expected);
    assert!(run(&mut Engine::default(), "return (").starts_with("ERR Error compiling script"));
    assert!(run(&mut Engine::default(), "cjson.decode('[1,')").starts_with("ERR Expected value"));
}

#[test]
fn a_script_reaches_nothing_outside_and_leaves_nothing_behind() {
    let mut engine = Engine::default();
    for name in ["os", "io", "require", "load", "loadstring", "dofile", "getfenv", "debug", "coroutine", "newproxy"] {
        assert!(run(&mut engine, &format!("return {name}")).contains("nonexistent global"), "{name}");
    }
    for source in ["x = 1", "redis.call = nil", "rawset(_G, 'x', 1)", "table.insert(math, 1)", "string.len = 1"] {
        assert!(run(&mut engine, source).contains("readonly table"), "{source}");
    }
    assert_eq!(run(&mut engine, "return getmetatable('') or getmetatable(_G)"), "$-1");
    assert!(run(&mut engine, "\x1bLua").contains("must be source code"));
}

#[test]
fn a_script_that_would_never_end_is_stopped() {
    let mut engine = Engine::default();
    for source in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end xpcall(spin, spin)",
        "return ('a'):rep(100):find(('a*'):rep(30) .. 'b')",
        "return ('a'):rep(100):find(('a*'):rep(30) .. 'b', math.huge)",
        "local half = ('a'):rep(3e5) return (half .. half):find(half .. 'b', 1, true)",
        "local half = ('\\0'):rep(3e5) return (half .. half):find(half .. 'b')",
        "local t, long = {}, ('a'):rep(3e5) for i = 1, 1e4 do t[i] = long end table.sort(t)",
    ] {
        assert_eq!(run_within(&mut engine, source, Duration::from_millis(50)), Err(ScriptError::OutOfTime), "{source}");
    }
    assert_eq!(run(&mut engine, "return 1"), ":1");
}

#[test]
fn a_script_that_would_fill_the_memory_is_stopped() {
    let (mut engine, expected) = (Engine::default(), ScriptError::OutOfMemory { max_bytes: MAX_BYTES }.to_string());
    let wide = "local t = {('x'):rep(999)} for i = 1, 50 do t = {t, t} end";
    for source in [
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do pcall(function() t[#t + 1] = {} end) end",
        "return (('a'):rep(1e4):gsub('', ('%0'):rep(1e4)))",
        &format!("{wide} return t"),
        &format!("{wide} return cjson.encode(t)"),
    ] {
        assert_eq!(run(&mut engine, source), expected, "{source}");
    }
    assert_eq!(run(&mut engine, "return 1"), ":1");
}
