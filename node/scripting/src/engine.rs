//! One interpreter, and the scripts that it has compiled.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Instant;

use epsilon_resp::{DoubleText, OwnedRequest, Protocol, Reply, Request};
use mlua::{ChunkMode, Function, HookTriggers, Lua, LuaOptions, MultiValue, RegistryKey, StdLib, Table, Value};

use crate::{Digest, library, replies};

const INSTRUCTIONS_PER_CHECK: u32 = 200;
/// An interpreter that keeps more than this between scripts is replaced.
const MAX_IDLE_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub deadline: Instant,
    /// For the script's values, and again for its reply and for each command that it makes.
    pub max_bytes: usize,
}

pub struct Invocation<'a> {
    pub digest: Digest,
    pub source: &'a [u8],
    /// The keys, and then the other arguments.
    pub arguments: Request<'a>,
    pub key_count: usize,
}

/// The message is the whole error reply.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ScriptError {
    #[error("ERR Error compiling script (new function): {0}")]
    Syntax(String),
    #[error("{message} script: {digest}, on @user_script:{line}.")]
    Raised { message: String, digest: Digest, line: i32 },
    #[error("ERR the script ran past its time limit and was stopped; what it wrote until then stands")]
    OutOfTime,
    #[error("ERR the script needed more than {max_bytes} bytes and was stopped; what it wrote until then stands")]
    OutOfMemory { max_bytes: usize },
    #[error("ERR {0}")]
    Interpreter(String),
}

#[derive(Default)]
pub struct Engine {
    interpreter: Option<Interpreter>,
}

struct Interpreter {
    lua: Lua,
    /// What `sandbox.lua` returns.
    environment: RegistryKey,
    run: RegistryKey,
    compiled: HashMap<Digest, RegistryKey>,
    budget: Rc<Budget>,
}

/// What the running script has left. The library's own loops look at it too.
pub(crate) struct Budget {
    limits: Cell<Limits>,
    /// The protocol in which the script gets its commands' replies.
    pub protocol: Cell<Protocol>,
    /// Where the latest error was raised.
    pub line: Cell<i32>,
}

impl Budget {
    pub fn check_time(&self) -> mlua::Result<()> {
        if Instant::now() < self.limits.get().deadline { Ok(()) } else { Err(mlua::Error::runtime("out of time")) }
    }

    pub fn check_bytes(&self, bytes: usize) -> mlua::Result<()> {
        if bytes <= self.limits.get().max_bytes { Ok(()) } else { Err(mlua::Error::MemoryError(String::new())) }
    }
}

impl Engine {
    /// Compiles a script without running it.
    pub fn check(&mut self, digest: Digest, source: &[u8], limits: Limits) -> Result<(), ScriptError> {
        self.with_interpreter(limits, |interpreter| interpreter.compile(digest, source).map(Ok))
    }

    /// Appends the script's reply, or nothing if it fails. `call` runs one command, and appends exactly one reply.
    pub fn run(
        &mut self,
        invocation: Invocation<'_>,
        limits: Limits,
        reply: &mut Reply,
        call: &mut dyn FnMut(Request<'_>, &mut Reply),
    ) -> Result<(), ScriptError> {
        let start = reply.bytes.len();
        let result = self.with_interpreter(limits, |interpreter| {
            interpreter.compile(invocation.digest, invocation.source)?;
            interpreter.run(invocation, reply, call)
        });
        result.inspect_err(|_| reply.bytes.truncate(start))
    }

    fn with_interpreter(
        &mut self,
        limits: Limits,
        act: impl FnOnce(&mut Interpreter) -> mlua::Result<Result<(), ScriptError>>,
    ) -> Result<(), ScriptError> {
        let attempt = || {
            let mut interpreter = self.interpreter.take().map_or_else(|| Interpreter::new(limits), Ok)?;
            interpreter.budget.limits.set(limits);
            interpreter.budget.protocol.set(Protocol::Resp2);
            interpreter.lua.set_memory_limit(MAX_IDLE_BYTES + limits.max_bytes)?;
            let outcome = act(&mut interpreter)?;
            self.interpreter = Some(interpreter).filter(|kept| kept.lua.used_memory() <= MAX_IDLE_BYTES);
            Ok(outcome)
        };
        attempt().unwrap_or_else(|error: mlua::Error| {
            Err(match library::cause(&error) {
                mlua::Error::SyntaxError { message, .. } => ScriptError::Syntax(message.clone()),
                mlua::Error::MemoryError(_) => ScriptError::OutOfMemory { max_bytes: limits.max_bytes },
                _ if Instant::now() >= limits.deadline => ScriptError::OutOfTime,
                other => ScriptError::Interpreter(other.to_string()),
            })
        })
    }
}

impl Interpreter {
    fn new(limits: Limits) -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::default())?;
        let budget = Rc::new(Budget { limits: Cell::new(limits), protocol: Cell::default(), line: Cell::new(0) });
        let (environment, run): (Table, Function) =
            lua.load(include_str!("sandbox.lua")).set_name("=sandbox").call(library::natives(&lua, &budget)?)?;
        let (environment, run) = (lua.create_registry_value(environment)?, lua.create_registry_value(run)?);
        let watched = budget.clone();
        lua.set_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK), move |_, _| {
            watched.check_time()
        });
        Ok(Self { lua, environment, run, compiled: HashMap::new(), budget })
    }

    fn compile(&mut self, digest: Digest, source: &[u8]) -> mlua::Result<()> {
        if self.compiled.contains_key(&digest) {
            return Ok(());
        }
        // Lua 5.1 loads bytecode whatever mode it is asked for, and bytecode can reach outside the sandbox.
        if source.starts_with(b"\x1b") {
            let message = "user_script:1: a script must be source code".to_owned();
            return Err(mlua::Error::SyntaxError { message, incomplete_input: false });
        }
        let environment: Table = self.lua.registry_value(&self.environment)?;
        let chunk = self.lua.load(source).set_name("@user_script").set_mode(ChunkMode::Text);
        let function = chunk.set_environment(environment).into_function()?;
        self.compiled.insert(digest, self.lua.create_registry_value(function)?);
        Ok(())
    }

    fn run(
        &self,
        Invocation { digest, arguments, key_count, .. }: Invocation<'_>,
        reply: &mut Reply,
        call: &mut dyn FnMut(Request<'_>, &mut Reply),
    ) -> mlua::Result<Result<(), ScriptError>> {
        let (lua, budget) = (&self.lua, &self.budget);
        let (keys, others) = (lua.create_table()?, lua.create_table()?);
        for (index, argument) in arguments.args_from(0).enumerate() {
            if index < key_count { &keys } else { &others }.raw_push(lua.create_string(argument)?)?;
        }
        let (run, script): (Function, Function) =
            (lua.registry_value(&self.run)?, lua.registry_value(&self.compiled[&digest])?);
        lua.scope(|scope| {
            let dispatch = scope.create_function_mut(|lua, arguments: MultiValue| {
                budget.check_time()?;
                let mut answer = Reply::new(budget.protocol.get());
                match request(arguments, budget)? {
                    Ok(request) => call(request.as_request(), &mut answer),
                    Err(complaint) => answer.error(complaint),
                }
                replies::read(lua, &mut &answer.bytes[..])
            })?;
            let (succeeded, value): (bool, Value) = run.call((script, dispatch, keys, others))?;
            if succeeded {
                let start = reply.bytes.len();
                return replies::Writer { budget, reply, start }.write(value, 0).map(Ok);
            }
            let message = lua.coerce_string(value)?.map(|text| text.to_string_lossy().into_owned());
            Ok(Err(ScriptError::Raised { message: message.unwrap_or_default(), digest, line: budget.line.get() }))
        })
    }
}

fn request(arguments: MultiValue<'_>, budget: &Budget) -> mlua::Result<Result<OwnedRequest, &'static str>> {
    if arguments.is_empty() {
        return Ok(Err("ERR Please specify at least one argument for this redis lib call"));
    }
    let (mut request, mut bytes) = (OwnedRequest::default(), 0);
    for argument in arguments {
        match argument {
            Value::String(text) => {
                bytes += text.as_bytes().len();
                budget.check_bytes(bytes)?;
                request.push(text.as_bytes());
            }
            Value::Integer(number) => request.push(DoubleText::new(number as f64).as_bytes()),
            Value::Number(number) => request.push(DoubleText::new(number).as_bytes()),
            _ => return Ok(Err("ERR Lua redis lib command arguments must be strings or integers")),
        }
    }
    Ok(Ok(request))
}
