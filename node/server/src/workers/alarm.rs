//! A timer for work that should keep out of the requests' way.
//!
//! tokio's timers are up to two milliseconds late, unless something else wakes the thread first. On a lightly loaded
//! thread they therefore tend to fire just as a request arrives, and their work lands in its latency. This one wakes
//! the thread by itself, on time.

use std::time::Duration;

#[derive(Default)]
pub struct Alarm {
    #[cfg(target_os = "linux")]
    timer: Option<kernel::Timer>,
}

impl Alarm {
    /// Falls back on tokio's timer where the kernel gives none.
    pub async fn sleep(&mut self, duration: Duration) {
        #[cfg(target_os = "linux")]
        {
            self.timer = self.timer.take().or_else(|| kernel::Timer::new().ok());
            if let Some(timer) = &self.timer
                && timer.sleep(duration).await.is_ok()
            {
                return;
            }
        }
        tokio::time::sleep(duration).await;
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod kernel {
    use std::io;
    use std::os::fd::OwnedFd;
    use std::time::Duration;

    use rustix::time::{
        Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
    };
    use tokio::io::Interest;
    use tokio::io::unix::AsyncFd;

    pub struct Timer(AsyncFd<OwnedFd>);

    impl Timer {
        pub fn new() -> io::Result<Self> {
            let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
            // SAFETY: the descriptor is owned, so it stays open and the same until it is dropped with this.
            Ok(Self(unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) }?))
        }

        pub async fn sleep(&self, duration: Duration) -> io::Result<()> {
            // Zero would disarm it.
            let it_value = duration.max(Duration::from_nanos(1)).try_into().map_err(io::Error::other)?;
            let once = Itimerspec { it_value, it_interval: Timespec::default() };
            timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once)?;
            let expired = |timer: &OwnedFd| Ok(rustix::io::read(timer, &mut [0; 8])?);
            self.0.async_io(Interest::READABLE, expired).await.map(drop)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn it_always_rings_and_never_early_even_after_a_sleep_that_was_given_up() {
        let mut alarm = Alarm::default();
        for duration in [0, 300, 0, 20_000].map(Duration::from_micros) {
            _ = alarm.sleep(Duration::from_micros(100)).now_or_never();
            tokio::time::sleep(Duration::from_millis(1)).await;
            let began = Instant::now();
            tokio::time::timeout(Duration::from_secs(60), alarm.sleep(duration)).await.unwrap();
            assert!(began.elapsed() >= duration);
        }
    }
}
