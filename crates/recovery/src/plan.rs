//! What to do about a partition that is closed. This is pure.

use tallyhook_archive::Watermark;
use tallyhook_core::recovery::Mark;
use tallyhook_store::Status;

/// What the archive has to say of a partition.
#[derive(Clone, Copy)]
pub(crate) enum Archived {
    /// This process has no archive.
    None,
    /// It is away or behind.
    Unknown,
    Known(Watermark),
}

pub(crate) struct Evidence<'a> {
    pub status: &'a Status,
    /// The highest that any witness has seen.
    pub seen: Mark,
    pub archived: Archived,
    /// Its Redis syncs every write, and has only restarted.
    pub keeps_every_write: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Obstacle {
    /// There is nothing to rebuild it from.
    Lost,
    Archive,
    /// Another Redis has it.
    Held,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Plan {
    /// Otherwise it goes on with what Redis has.
    pub rebuilds: bool,
    /// It is intact, and the archive cannot be told.
    pub keeps_term: bool,
    pub is_intact: bool,
    pub is_in_doubt: bool,
    pub must_seed: bool,
}

pub(crate) fn plan(Evidence { status, seen, archived, keeps_every_write }: Evidence<'_>) -> Result<Plan, Obstacle> {
    let own = status.mark;
    let is_intact = keeps_every_write && !status.is_lost && !own.is_behind(seen);
    let in_place = Plan { is_intact, is_in_doubt: own.numbered < seen.numbered, ..Plan::default() };
    let watermark = match archived {
        _ if status.is_foreign => return Err(Obstacle::Lost),
        Archived::None if status.is_lost => return Err(Obstacle::Lost),
        Archived::None if status.archive.is_some() => return Err(Obstacle::Archive),
        Archived::None => return Ok(in_place),
        Archived::Unknown if is_intact => return Ok(Plan { keeps_term: true, ..in_place }),
        Archived::Unknown => return Err(Obstacle::Archive),
        Archived::Known(watermark) => watermark,
    };
    let is_behind = status.is_lost || own.term < watermark.written_term || own.serial < watermark.mark.serial;
    if status.is_lost && !watermark.is_whole {
        return Err(Obstacle::Lost);
    }
    if watermark.is_held {
        return Err(Obstacle::Held);
    }
    if !watermark.is_whole || (status.archive.is_none() && !is_behind) {
        return Ok(Plan { is_in_doubt: in_place.is_in_doubt || is_behind, must_seed: is_behind, ..in_place });
    }
    // Producers hold all that came after `waived`, and nothing before it.
    let serial = if is_behind { watermark.mark.serial } else { own.serial };
    let has_missed_holes = watermark.is_in_doubt && (is_behind || own.term < watermark.mark.term);
    Ok(Plan {
        rebuilds: is_behind,
        is_intact,
        is_in_doubt: seen.waived > serial || has_missed_holes,
        ..Plan::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use tallyhook_store::Phase;

    fn mark(serial: u64) -> Mark {
        Mark { serial, numbered: serial, ..Mark::default() }
    }

    fn redis_at(serial: u64, has_archive: bool) -> Status {
        Status {
            phase: Phase::Closed,
            mark: mark(serial),
            is_lost: false,
            is_foreign: false,
            archive: has_archive.then(String::new),
            archived: serial,
            is_seeding: false,
            is_seeded: has_archive,
            journal_age: None,
        }
    }

    fn archive_at(serial: u64) -> Watermark {
        Watermark { mark: mark(serial), is_whole: true, ..Watermark::default() }
    }

    fn decide(status: &Status, seen: Mark, archived: Archived) -> Result<Plan, Obstacle> {
        plan(Evidence { status, seen, archived, keeps_every_write: false })
    }

    #[test]
    fn only_a_redis_that_is_behind_the_archive_is_rebuilt() {
        let rebuilds = |own| decide(&redis_at(own, true), mark(9), Archived::Known(archive_at(5))).unwrap().rebuilds;
        assert_eq!([4, 5, 6].map(rebuilds), [true, false, false]);
    }

    #[test]
    fn numbers_are_in_doubt_once_producers_have_let_go_of_what_is_lost() {
        let is_in_doubt = |waived| {
            let seen = Mark { waived, ..mark(9) };
            decide(&redis_at(1, true), seen, Archived::Known(archive_at(5))).unwrap().is_in_doubt
        };
        assert_eq!([5, 6].map(is_in_doubt), [false, true]);
        let is_in_doubt = |own| decide(&redis_at(own, false), mark(9), Archived::None).unwrap().is_in_doubt;
        assert_eq!([8, 9].map(is_in_doubt), [true, false]);
    }

    #[test]
    fn nothing_is_rebuilt_from_an_archive_that_is_partial_away_or_held() {
        let empty = Status { is_lost: true, ..redis_at(0, false) };
        let obstacle = |archived| decide(&empty, mark(5), archived).unwrap_err();
        assert_eq!(obstacle(Archived::None), Obstacle::Lost);
        assert_eq!(obstacle(Archived::Unknown), Obstacle::Archive);
        assert_eq!(obstacle(Archived::Known(Watermark { is_whole: false, ..archive_at(5) })), Obstacle::Lost);
        assert_eq!(obstacle(Archived::Known(Watermark { is_held: true, ..archive_at(5) })), Obstacle::Held);
    }

    #[test]
    fn a_redis_that_kept_every_write_goes_on_while_the_archive_is_away() {
        let keeps_term = |own| {
            let status = &redis_at(own, true);
            let evidence = Evidence { status, seen: mark(9), archived: Archived::Unknown, keeps_every_write: true };
            plan(evidence).map(|plan| plan.keeps_term)
        };
        assert_eq!([9, 8].map(keeps_term), [Ok(true), Err(Obstacle::Archive)]);
    }
}
